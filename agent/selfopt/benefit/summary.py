"""One pass over a journal, and what it shows."""

import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from selfopt.benefit import saving
from selfopt.benefit.blocks import Pair, TrialRecord
from selfopt.benefit.service import Service, spells
from selfopt.core.notices import Notice
from selfopt.errors import BadInput
from selfopt.journal.reader import read_journal

HOUR = 3600.0
Verdict = Literal["saving", "loss", "too_short", "no_trial"]
# The share of the off blocks for which a setpoint may be away from its baseline without a notice.
_AWAY = 0.1


@dataclass(frozen=True)
class Benefit:
    service: Service
    trial: TrialRecord
    pairs: dict[int, Pair]
    estimate: saving.Estimate | None
    notices: tuple[Notice, ...]

    @property
    def verdict(self) -> Verdict:
        if self.trial.last is None:
            return "no_trial"
        low, high = self.estimate.interval() if self.estimate else (0.0, 0.0)
        return "saving" if low > 0 else "loss" if high < 0 else "too_short"

    @property
    def baseline_cost(self) -> float | None:
        costs = [pair.off.cost.value for pair in self.pairs.values()]
        return statistics.fmean(costs) if costs else None

    @property
    def pairs_needed(self) -> int | None:
        if self.estimate is None or self.verdict != "too_short":
            return None
        return saving.pairs_needed(self.estimate, len(self.pairs))

    def as_dict(self) -> dict[str, object]:
        low, high = self.estimate.interval() if self.estimate else (None, None)
        seconds, last = self.service.seconds, self.trial.last
        return {
            "service_factor": self.service.factor,
            "hours": sum(seconds.values()) / HOUR,
            "hours_by_mode": {mode: amount / HOUR for mode, amount in seconds.items()},
            "verdict": self.verdict,
            "saving": self.estimate.value if self.estimate else None,
            "saving_low": low,
            "saving_high": high,
            "baseline_cost": self.baseline_cost,
            "pairs": [
                {"number": number, "cost_on": on.cost.value, "cost_off": off.cost.value}
                for number, (on, off) in self.pairs.items()
            ],
            "pairs_planned": last.pairs if last else None,
            "pairs_needed": self.pairs_needed,
            "notices": [{"code": notice.code, "text": str(notice)} for notice in self.notices],
        }


def measure_benefit(path: Path) -> Benefit:
    service, trial = Service(), TrialRecord()
    with read_journal(path) as journal:
        for spell in spells(journal.cycles()):
            service.add(spell)
            trial.add(spell)
    if not service.seconds:
        raise BadInput(f"{path}: holds no cycle yet.")
    pairs, dropped = trial.pairs()
    estimate = saving.measured_saving(list(pairs.values()))
    notices = [Notice("dropped", f"pair {n} is left out: {why}") for n, why in dropped.items()]
    notices += _doubts(trial, list(pairs.values()), estimate)
    return Benefit(service, trial, pairs, estimate, tuple(notices))


def _doubts(
    trial: TrialRecord, pairs: list[Pair], estimate: saving.Estimate | None
) -> Iterator[Notice]:
    if trial.trials > 1:
        yield Notice("earlier", f"the journal holds {trial.trials} trials; this is the last")
    if len(trial.configurations) > 1:
        yield Notice("changed", "the agent file or the design was changed during the trial")
    if not pairs:
        return
    if (away := statistics.fmean(pair.off.away.value for pair in pairs)) > _AWAY:
        yield Notice(
            "off_baseline",
            f"for {100 * away:.0f} % of the time with the optimiser off, a constraint, a guard or "
            "the operator kept a setpoint from its baseline. The saving is measured against that.",
        )
    for name in saving.follows_the_switch(pairs):
        yield Notice(
            "moved_load",
            f"the load {name} changes when the optimiser is switched, so adjusting for it hides "
            "part of the saving or loss. Name only loads that the agent cannot affect.",
            name,
        )
    if estimate and (growth := saving.unsettled(list(trial.blocks.values()), estimate)):
        yield Notice(
            "unsettled",
            f"the cost had not settled: after a switch it still moves by {abs(growth):.3g} between "
            "the halves of the scored part, and the interval does not allow for that. Repeat the "
            "trial with a longer trial.settling_time.",
        )
