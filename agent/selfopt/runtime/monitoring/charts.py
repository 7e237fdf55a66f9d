"""The geometry of the page's trends. The drawing is WIDTH by HEIGHT, and stretched to fit."""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

from selfopt.control.modes import Mode
from selfopt.runtime.monitoring.recent import Point, Recent

WIDTH, HEIGHT = 1000, 100
# Points further apart than this many spacings are not joined: nothing is known between them.
GAP = 3


class Chart(NamedTuple):
    path: str
    low: float
    high: float
    # The heights of the marks that are in view.
    marks: list[float]


class TimeAxis:
    """Ends at the last cycle. Until the journal fills the window, it spans what there is."""

    def __init__(self, recent: Recent, window: float) -> None:
        self._recent = recent
        times = [point.time for point in recent.points if point.time is not None] or [0.0]
        self._end = times[-1]
        self.span = min(max(times[-1] - times[0], 10 * recent.spacing), window) or window
        if self.span > window - 2 * recent.spacing:
            self.span = window

    def x(self, time: float) -> float:
        return WIDTH * (1 - (self._end - time) / self.span)

    def idle(self) -> str:
        """A path around the times at which the agent was not in control."""
        known = [(p.time, p.mode) for p in self._recent.points if p.time is not None]
        bands: list[tuple[float, float]] = []
        for (start, mode), (end, _) in pairwise(known):
            if mode != Mode.ACTIVE or end - start > GAP * self._recent.spacing:
                joined = bands and bands[-1][1] == start
                bands.append((bands.pop()[0] if joined else start, end))
        return "".join(
            f"M{self.x(start):.0f} 0V{HEIGHT}H{self.x(end):.0f}V0Z" for start, end in bands
        )

    def chart(
        self,
        value_of: Callable[[Point], float | None],
        least_range: float = 0.0,
        marks: Iterable[float] = (),
        around_zero: bool = False,
    ) -> Chart | None:
        """`least_range` keeps noise from looking like movement."""
        series = [(point.time, value_of(point)) for point in self._recent.points]
        values = [value for _, value in series if value is not None]
        if not values:
            return None
        if around_zero:
            values += [-value for value in values]
        low, high = _scale(min(values), max(values), least_range)
        if not 0 < high - low < math.inf:
            return None

        def y(value: float) -> float:
            return round(HEIGHT * ((high - value) / (high - low)), 1)

        steps, previous = [], None
        for time, value in series:
            if time is None or value is None:
                previous = None
                continue
            place = f"{self.x(time):.0f} {y(value)}"
            joined = previous is not None and time - previous <= GAP * self._recent.spacing
            steps.append(f"L{place}" if joined else f"M{place}h0")  # h0 makes a lone point a dot
            previous = time
        return Chart("".join(steps), low, high, [y(mark) for mark in marks if low <= mark <= high])


def _scale(low: float, high: float, least_range: float) -> tuple[float, float]:
    """Round ends, so that the axis seldom changes from one refresh to the next."""
    middle = low / 2 + high / 2
    extent = max(1.1 * (high - low), least_range, 1e-3 * abs(middle)) or 1.0
    if not 1e-300 < extent < 1e300:
        return low, high
    decade = 10.0 ** math.floor(math.log10(extent / 2))
    step = decade * max(size for size in (1, 2, 5) if size * decade <= extent / 1.999)
    return (
        math.floor((middle - extent / 2) / step) * step,
        math.ceil((middle + extent / 2) / step) * step,
    )
