"""How far a design's loss can be trusted, when it comes from a surrogate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from selfopt.core.kernel import Array
from selfopt.design.solve.surrogate import Corrected, Correction, Surrogate
from selfopt.design.structure.scoring import Policy, Score, SolvedScenarios
from selfopt.design.study.scenarios import Scenarios
from selfopt.models.source import Model
from selfopt.models.table.source import TableSource

# Of the cloud's radius: how far each input is moved to find the real model's slopes.
_ARM = 0.7
_TABLE_SCENARIOS = 12

# Scores the design in some scenarios, with these draws of the sensors' errors.
Scorer = Callable[[SolvedScenarios, Array], Score]


class Trial(NamedTuple):
    """The design and today's variables on the unseen scenarios, with biased sensors."""

    test: SolvedScenarios
    draws: Array
    design: Score
    today: Score
    present: Policy
    scorer: Scorer

    def working(self, most: int) -> list[int]:
        """The first scenarios in which both work. Those of a Sobol sequence are well spread."""
        both = np.isfinite(self.design.losses + self.today.losses)
        return [k for k, works in enumerate(both) if works][:most]

    def again(self, model: Model, chosen: list[int]) -> tuple[Score, Score]:
        """The two scores on another model, against that model's own optima."""
        reference, every = self.test.reference, self.test.scenarios
        some = Scenarios(
            [every.names[k] for k in chosen], every.d[chosen], every.probability[chosen]
        )
        with reference.solver.using(model):
            solved, draws = SolvedScenarios.solve(reference, "", some), self.draws[chosen]
            return self.scorer(solved, draws), solved.score("", [self.present], draws)[0]


class Confirmed(NamedTuple):
    """Mean losses on the real model, beside the surrogate's in the same scenarios."""

    scenarios: int
    loss: float
    today_loss: float
    surrogate_loss: float
    surrogate_today_loss: float
    # Further scenarios, in which the real model failed or the design broke a limit on it.
    failed: int


def confirm(trial: Trial, surrogate: Surrogate) -> Confirmed | None:
    """Spends the last calls. None if no scenario could be confirmed.

    In each scenario the real model is called where the design settles, where today's variables
    do, and to either side of the optimum in each input. The surrogate is corrected to agree with
    those calls, and the optimum and both steady states are found again.
    """
    solver = trial.test.reference.solver
    problem, count, chosen = (
        solver.problem,
        len(solver.start),
        trial.working(solver.spending.confirmed),
    )
    if not chosen:
        return None
    sheet = surrogate.cloud.sheet
    # The inputs that hold active constraints follow the others.
    star = np.delete(np.diag(_ARM * surrogate.cloud.radius), sheet.holders if sheet else [], axis=0)
    places = []
    for k in chosen:
        found = trial.test.optima[k], trial.design.outcomes[k], trial.today.outcomes[k]
        best, *ends = (np.asarray(each.values)[:count] for each in found)
        u = np.clip([*(best + star), *(best - star)], problem.low, problem.high)
        d = np.tile(trial.test.scenarios.d[k], (len(u) + 2, 1))
        if sheet:
            level = np.asarray(found[0].values)[count:][sheet.columns]
            u = surrogate.onto_sheet(sheet, best, u, d[2:], level)
        places.append(np.hstack([np.vstack([u, ends]), d]))
    real = solver.settled_outputs("Confirming on the real model", np.vstack(places))
    corrections = {}
    for k, x, outputs in zip(chosen, places, np.split(real, len(chosen)), strict=True):
        if (good := np.isfinite(outputs[:, 0]))[-2:].all():
            best = np.asarray(trial.test.optima[k].values)[:count]
            misses = (outputs - surrogate.predict(x))[good]
            if (correction := Correction(best, star, x[good, :count], misses)).determined:
                corrections[k] = tuple(x[0, count:].tolist()), correction
    if not (kept := list(corrections)):
        return None
    design, today = trial.again(Corrected(surrogate, dict(corrections.values())), kept)
    losses = np.array(
        [design.losses, today.losses, trial.design.losses[kept], trial.today.losses[kept]]
    )
    if not (both := np.isfinite(losses).all(axis=0)).any():
        return None
    ours, todays, *predicted = losses[:, both].mean(axis=1).tolist()
    count = int(both.sum())
    return Confirmed(count, ours, todays, predicted[0], predicted[1], len(chosen) - count)


def table_loss_error(trial: Trial, source: TableSource) -> float | None:
    """How much the design's mean loss changes when a part of the table is left out of the fit."""
    chosen, changes = trial.working(_TABLE_SCENARIOS), []
    for model in source.load().refits() if chosen else ():
        change = trial.again(model, chosen)[0].losses - trial.design.losses[chosen]
        if np.isfinite(change).any():
            changes.append(abs(np.nanmean(change)))
    return float(np.mean(changes)) if changes else None
