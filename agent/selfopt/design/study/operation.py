"""The recorded operation that lies behind a study's scenarios."""

from dataclasses import dataclass
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import numpy as np

from selfopt.history.record import History

if TYPE_CHECKING:  # slow to import, and most studies have no record
    from selfopt.history.analyse.steady import SteadyPeriod


@dataclass(frozen=True)
class Operation:
    """The steady periods of a record, in the study's names."""

    source: str
    window: float
    tolerances: dict[str, float]
    steady_share: float
    # For each of the study's scenarios. The means are those of each period's later half.
    periods: "list[tuple[SteadyPeriod, ...]]"
    history: History

    def as_dict(self) -> dict[str, Any]:
        return {
            "file": self.source,
            "window_seconds": self.window,
            "tolerances": self.tolerances,
            "steady_share": self.steady_share,
        }

    def scenario_dict(self, index: int) -> dict[str, Any]:
        periods = self.periods[index]
        return {
            "hours": sum(period.seconds for period in periods) / 3600,
            "periods": [{"start": self._text(p.start), "end": self._text(p.end)} for p in periods],
        }

    def _text(self, seconds: float) -> str:
        row = min(int(np.searchsorted(self.history.seconds, seconds)), len(self.history.times) - 1)
        # A compressed record may have no row near the time.
        early = max(self.history.seconds[row] - seconds, 0) if self.history.storage else 0
        return (self.history.time_at(row) - timedelta(seconds=round(early))).isoformat()
