"""Telling systemd that the agent has started and that its loop still turns, as in sd_notify(3)."""

import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from selfopt.runtime.status import Status

# Seconds. A fast cycle need not wake systemd each time.
SHORTEST_INTERVAL = 0.5


@contextmanager
def notifying_systemd(status: Status) -> Iterator[None]:
    """Does nothing unless systemd asks. Only the agent's loop feeds the watchdog: no timer does."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")) or not hasattr(socket, "AF_UNIX"):
        yield
        return
    if address.startswith("@"):  # Linux's abstract namespace
        address = "\0" + address[1:]
    greeting, sent_at = ["READY=1", *_longer_watchdog(status.patience)], -SHORTEST_INTERVAL

    def send(*lines: str) -> bool:
        with suppress(OSError):  # a busy systemd must not hold up a cycle
            return bool(channel.sendto("\n".join(lines).encode(errors="replace"), address))
        return False

    def feed() -> None:
        nonlocal sent_at
        if time.monotonic() - sent_at >= SHORTEST_INTERVAL:
            sent_at, decision = time.monotonic(), status.decision
            # A server's text must not be able to add a line of its own.
            reason = " ".join(decision.reason.replace("\0", " ").split())[:300]
            if send(*greeting, "WATCHDOG=1", f"STATUS={decision.mode}: {reason}"):
                greeting.clear()

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)
        status.on_alive.append(feed)
        try:
            yield
        finally:
            status.on_alive.remove(feed)
            send("STOPPING=1")


def _longer_watchdog(patience: float) -> list[str]:
    """With a long plant.timeout, an attempt to connect may outlast the unit's WatchdogSec."""
    given, needed = os.environ.get("WATCHDOG_USEC", ""), round(1e6 * (patience + 1))
    return [f"WATCHDOG_USEC={needed}"] if given.isdecimal() and int(given) < needed else []
