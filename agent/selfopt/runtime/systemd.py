"""Telling systemd that the agent has started and that its loop still turns, as in sd_notify(3)."""

import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from selfopt.runtime.status import Status

# Seconds. A fast cycle need not wake systemd each time.
SHORTEST_INTERVAL = 0.5


@contextmanager
def notifying_systemd(status: Status) -> Iterator[Callable[[], None]]:
    """Does nothing unless systemd asks. Only the agent's loop feeds the watchdog: no timer does.

    Yields what to call when a stop begins. From then on each sign of life also puts off
    TimeoutStopSec, which a hand-over may outlast.
    """
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")) or not hasattr(socket, "AF_UNIX"):
        yield lambda: None
        return
    if address.startswith("@"):  # Linux's abstract namespace
        address = "\0" + address[1:]
    silence = round(1e6 * (status.patience + 1))
    greeting, sent_at = ["READY=1", *_longer_watchdog(silence)], -SHORTEST_INTERVAL
    # Empty until the stop, or it would put off a RuntimeMaxSec as well.
    more_time: list[str] = []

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
            if send(*greeting, *more_time, "WATCHDOG=1", f"STATUS={decision.mode}: {reason}"):
                greeting.clear()

    def stopping() -> None:
        if not more_time:
            more_time.append(f"EXTEND_TIMEOUT_USEC={silence}")
            send(*more_time)  # the request under way may itself outlast the time-out

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)
        status.on_alive.append(feed)
        try:
            yield stopping
        finally:
            status.on_alive.remove(feed)
            send("STOPPING=1")


def _longer_watchdog(needed: int) -> list[str]:
    """With a long plant.timeout, an attempt to connect may outlast the unit's WatchdogSec."""
    given = os.environ.get("WATCHDOG_USEC", "")
    return [f"WATCHDOG_USEC={needed}"] if given.isdecimal() and int(given) < needed else []
