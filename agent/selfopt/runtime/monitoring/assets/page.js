// Fetches the page again each second and swaps the parts that changed. If no answer comes, says so.
"use strict";

const REFRESH_MS = 1000;
const LOST_AFTER_MS = 5000;
const PARTS = "header verdict notes facts windows loops sensors moves events".split(" ");

let answeredAt = Date.now();

function localTime(date) {
  const clock = date.toLocaleTimeString([], { hourCycle: "h23" });
  const today = date.toDateString() === new Date().toDateString();
  return today ? clock : `${date.toLocaleDateString([], { month: "short", day: "numeric" })} ${clock}`;
}

function localise(page) {
  for (const time of page.querySelectorAll("time")) {
    time.textContent = localTime(new Date(time.dateTime));
  }
}

function show(page) {
  localise(page);
  const selection = getSelection();
  for (const id of PARTS) {
    const [shown, fresh] = [document.getElementById(id), page.getElementById(id)];
    // A message can be selected and copied from the lists; live values never wait for that.
    const held = ["moves", "events"].includes(id) && !selection.isCollapsed
      && shown.contains(selection.anchorNode);
    if (!held && !shown.isEqualNode(fresh)) shown.replaceWith(fresh);
  }
  document.title = page.title;
  document.body.className = page.body.className;
}

function markIfLost() {
  if (Date.now() - answeredAt < LOST_AFTER_MS) return;
  document.getElementById("last-seen").textContent = localTime(new Date(answeredAt));
  document.body.className = "stale lost";
  document.title = document.title.replace(/^[^·]*/, "No answer ");
}

async function refresh() {
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(LOST_AFTER_MS) });
    if (!response.ok) throw new Error(response.statusText);
    show(new DOMParser().parseFromString(await response.text(), "text/html"));
    answeredAt = Date.now();
  } catch {
    markIfLost();
  }
  setTimeout(refresh, REFRESH_MS);
}

localise(document);
setTimeout(refresh, REFRESH_MS);
// A browser slows the timers of a hidden tab, so what it comes back to may be old.
document.addEventListener("visibilitychange", markIfLost);
