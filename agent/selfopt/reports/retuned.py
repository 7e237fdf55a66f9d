"""The report of a design that was tuned anew from a step test."""

import os
import re
from pathlib import Path

from markupsafe import escape

from selfopt.core.design import Design
from selfopt.design.tuning.retune import Retuned
from selfopt.files.quantities import format_duration
from selfopt.files.text import write_atomically
from selfopt.reports.design import DESIGN_FILE, REPORT_FILE
from selfopt.reports.design_charts import step_responses
from selfopt.reports.headline import figure
from selfopt.reports.page import render

_TUNING = re.compile(r"<h2>Tuning</h2>.*?(?=<h2>|</body>)", re.DOTALL)
_WARNINGS = re.compile(r"(<h2>Warnings</h2>\n)(.*?)(?=<h2>)", re.DOTALL)
_FROM_RECORD = re.compile(r'<p class="warning tuned">.*?</p>\n|<p>None\.</p>\n', re.DOTALL)


def write_report(
    earlier: Design, found: Retuned, design: Path, record: Path, out: Path
) -> Path | None:
    """Write the report beside `out`. Returns None if every name for it is another file's.

    The earlier design's report is kept, with a new tuning and its warnings. Nothing else in it
    depends on the gains. Without an earlier report, the page has only those two parts.
    """
    page = render(
        "retuned.html",
        earlier=earlier,
        found=found,
        summary=found.as_dict(),
        names={"design": design.name, "record": record.name, "out": out.name},
        figure=figure,
        duration=format_duration,
        chart=step_responses(found.tuning, earlier.tuned_inputs),
    )
    source = design.with_name(REPORT_FILE)
    if kept := _report_of(design, source):
        page = _with_new_tuning(kept, page, found)
    for path in (out.with_name(REPORT_FILE), out.with_suffix(".html")):
        if not os.path.lexists(path) or (kept and path.exists() and path.samefile(source)):
            write_atomically(path, page)
            return path
    return None


def _report_of(design: Path, path: Path) -> str | None:
    try:
        page = path.read_text(encoding="utf-8")
    except (OSError, UnicodeError):
        return None
    tuning = _TUNING.search(page)
    if not tuning or not _WARNINGS.search(page):
        return None
    named = f"<code>{escape(design.name)}</code>" in tuning[0]
    return page if named or design.name == DESIGN_FILE else None


def _with_new_tuning(kept: str, page: str, found: Retuned) -> str:
    (tuning,), ((_, added),) = _TUNING.findall(page), _WARNINGS.findall(page)

    def warnings(match: re.Match[str]) -> str:
        others = _FROM_RECORD.sub("", match[2])
        for text in found.lapsed:
            others = others.replace(f'<p class="warning">{escape(text)}</p>\n', "")
        return match[1] + others + (added if found.warnings or not others.strip() else "")

    return _WARNINGS.sub(warnings, _TUNING.sub(lambda _: tuning, kept, count=1), count=1)
