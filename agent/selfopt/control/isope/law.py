"""ISOPE as a control law."""

from collections.abc import Iterable, Mapping, Sequence

from selfopt.control.isope.settings import IsopeSettings
from selfopt.control.law import Past, Proposal, Situation
from selfopt.files.model import Model


class Isope:
    def __init__(
        self,
        settings: IsopeSettings,
        *,
        period: float,
        loops: Mapping[str, tuple[float, float]],
        max_rates: Mapping[str, float],
        measurements: Sequence[str],
        model: Model | None,
    ) -> None:
        self.inputs = tuple(loops)
        self.needs = tuple(measurements)
        self.recall_seconds = 0.0

    def start(self, past: Iterable[Past]) -> None:
        return None

    def propose(self, memory: None, now: Situation) -> tuple[None, Proposal]:
        return None, Proposal(hold="ISOPE has no gradient estimator yet")

    def resting(self, memory: None) -> dict[str, float]:
        return {}
