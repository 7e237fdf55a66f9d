"""One iteration of ISOPE. It may be slow, so it runs as a job, on a snapshot of the memory."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from selfopt.control.law import Event
from selfopt.control.laws.isope.adapt import Corrected, match_model
from selfopt.control.laws.isope.estimate import Level
from selfopt.control.laws.isope.first_guess import model_optimum
from selfopt.control.laws.isope.identify import Identified, from_points, from_window, plain_level
from selfopt.control.laws.isope.margins import Margins
from selfopt.control.laws.isope.modified import Modified
from selfopt.control.laws.isope.objective import Array, Objective
from selfopt.control.laws.isope.search import Ledger, Rest, Search, Trust
from selfopt.control.laws.isope.steady import STILL, SteadyState, dual_point, probes
from selfopt.control.laws.isope.timing import Timing
from selfopt.control.laws.isope.window import Average, Series, Vector, as_series
from selfopt.files.quantities import format_duration

# Of the largest cost seen, and of the tolerance.
DEFAULT_TOLERANCE = 1e-3
DEFAULT_DRIFT = 5.0
DRIFT_ERRORS = 4.0
# Of a step.
SOLVER_PRECISION = 1e-3
# In tolerances: progress that needs no waiting to be told from a dither.
PLAIN_PROGRESS = 5.0
# Of a range: a setpoint or limit that has changed by less has not changed.
UNCHANGED = 1e-3


@dataclass(frozen=True, slots=True)
class Update:
    objective: Objective
    timing: Timing
    time: float
    samples: tuple[Average, ...]
    points: tuple[SteadyState, ...]
    # The room that the setpoints have now, and their limits in the long run.
    low: Array
    high: Array
    limits: tuple[Vector, Vector]
    # The guards that are past their thresholds.
    fired: tuple[str, ...] = ()
    events: list[Event] = field(default_factory=list)

    @property
    def _free(self) -> NDArray[np.bool_]:
        return self.high > self.low

    def answer(self, search: Search) -> dict[str, Any]:
        self.events.clear()
        search = self._confine(search)
        first = max(search.first_usable, self.samples[-1].number - self.timing.window + 1)
        series = as_series(self.samples, len(self.objective.measured), first)
        search = self._count_cost(search)
        search = (self._approach if search.approaching else self._iterate)(search, series)
        return {
            "format": 1,
            "asked": self.time,
            "search": search.model_dump(mode="json"),
            "events": [list(event) for event in self.events],
        }

    def _confine(self, search: Search) -> Search:
        return search.but(centre=np.clip(search.centre, self.low, self.high))

    def _iterate(self, search: Search, series: Series) -> Search:
        if identified := None if search.rest else self._identify(search, series):
            return self._step(search, identified)
        return self._watch(search, series)

    def _signals(self, series: Series) -> Array:
        """The cost and the constraints in each good sample, if all their outputs are measured."""
        return self.objective.signals(series.X[series.good], series.Y[series.good])

    def _count_cost(self, search: Search) -> Search:
        """Add the new samples to the search's cost, until the settled cost is known."""
        objective = self.objective
        if objective.outputs != objective.measured or (search.rest and search.rest.measured):
            return search
        ledger = search.ledger or Ledger(last=self.samples[-1].number - 1)
        if fresh := [s for s in self.samples if s.number > ledger.last and s.y is not None]:
            X, Y = np.array([s.x for s in fresh]), np.array([s.y for s in fresh])
            total = ledger.total + float(objective.signals(X, Y)[:, 0].sum())
            ledger = Ledger(last=fresh[-1].number, samples=ledger.samples + len(fresh), total=total)
        return search.but(ledger=ledger)

    def _identify(self, search: Search, series: Series) -> Identified | None:
        settings = self.objective.settings
        objective = replace(self.objective, amplitude=search.excitation * self.objective.amplitude)
        if settings.modifier == "none":
            plant = self._unexcited(search, series)
            return Identified(plant, self._free) if plant else None
        if not settings.waits_for_steady_state:
            return from_window(objective, self.timing, series, search.parameters)
        points = [point for point in self.points if point.number >= search.first_usable]
        free = int(self._free.sum())
        return from_points(objective, points, free, np.array(search.centre), search.parameters)

    def _unexcited(self, search: Search, series: Series) -> Corrected | None:
        """The plant while it follows the model alone. Without a steady state, it lags."""
        average = self.timing.average
        delay = 0 if self.objective.settings.waits_for_steady_state else average
        level = plain_level(series, average, average, delay)
        return self._remembered(search, level) if level else None

    def _remembered(self, search: Search, level: Level) -> Corrected:
        """This level with the last estimate's slopes, or else the model's own."""
        objective, inputs = self.objective, len(self.objective.inputs)
        return Corrected(
            match_model(objective, level, search.parameters),
            np.array(search.mismatch or np.zeros((len(objective.outputs), inputs))),
            np.array(search.errors or np.zeros((1 + len(objective.limits), inputs))),
        )

    def _approach(self, search: Search, series: Series) -> Search:
        """A step along the straight line to the model's optimum, until there or stopped."""
        plant = self._unexcited(search, series)
        if plant is None:
            return search
        v = np.array(search.centre)
        # The plant is fit for moves the size of the excitation, however small `step` is.
        step = np.maximum(self.objective.step, self.objective.amplitude)
        goal = search.goal or model_optimum(plant.matched, v, *np.array(self.limits))
        way = np.clip(goal, self.low, self.high) - v
        aim = v + way / max(1.0, np.abs(way / step).max())
        modified = Modified(self.objective, plant, v)
        centre = modified.towards(aim, *self._box(v, step))
        search = self._note_violations(search, modified).but(
            goal=goal, centre=centre, pivot=centre, anchor=centre, cost=float(modified.signals[0])
        )
        # The model's slopes are not good enough to work along a constraint that is in the way.
        if np.abs((centre - aim) / step).max() < 0.5 and np.abs(way).max() > UNCHANGED:
            return search
        there = "at" if np.abs(way).max() <= UNCHANGED else "stopped by a constraint short of"
        self.events.append(Event("isope", f"{there} the model's optimum; learning the gradient"))
        first_usable = self.samples[-1].number + self.timing.average
        return search.but(approaching=False, first_usable=first_usable)

    def _step(self, search: Search, identified: Identified) -> Search:
        """Steps 3 and 4: solve the modified problem, and go part of the way."""
        objective, settings = self.objective, self.objective.settings
        plant, known, mean_x = identified
        if search.mismatch:  # the excitation still needs slopes for what this estimate lacks
            mismatch = np.where(known, plant.mismatch, search.mismatch)
            plant = Corrected(plant.matched, mismatch, np.where(known, plant.errors, search.errors))
        v, sigma = np.array(search.centre), np.array(search.sigma)
        modified = Modified(objective, plant, v)
        radius = objective.step * np.array(search.trust.share) / settings.relaxation
        lag = np.zeros_like(v) if mean_x is None else np.array(search.pivot) - mean_x
        c, multipliers = modified.solve(sigma, *self._box(v, radius * known), radius, lag)
        centre = v + settings.relaxation * (c - v)
        signals, slopes = modified.signals, modified.slopes
        cost = float(signals[0] + slopes[0] @ (centre - v))

        search = self._note_violations(search, modified).but(
            centre=centre,
            sigma=sigma + settings.multiplier_relaxation * (multipliers - sigma),
            trust=search.trust.after((c - v) / radius, self.timing.patience),
            parameters=plant.matched.parameters,
            mismatch=plant.mismatch,
            errors=plant.errors,
            gradient=slopes[0],
            constraint_slopes=slopes[1:],
            cost=cost,
            largest_cost=max(search.largest_cost, abs(cost)),
            informed=True,
        )
        soft = (multipliers * ~modified.hard) @ slopes[1:]
        # A setpoint without effect wanders with the noise in its gradient. That is no progress.
        travel = centre - np.array(search.anchor)
        change = abs((slopes[0] + soft) @ travel) - np.linalg.norm(plant.errors[0] * travel)
        if np.all(np.abs(travel) < SOLVER_PRECISION * objective.step):
            change = 0.0
        verdict_due = search.calm + 1 >= self.timing.patience
        allowed = self._tolerance(search) * (1 if verdict_due else PLAIN_PROGRESS)
        if change > allowed or search.violated or np.any(self._free & ~known):
            search = search.but(anchor=centre, calm=0)
        elif not verdict_due:
            search = search.but(calm=search.calm + 1)
        else:
            return self._come_to_rest(search, modified, cost)
        return self._plan_excitation(search, modified, gradient_known=True)

    def _come_to_rest(self, search: Search, modified: Modified, cost: float) -> Search:
        away = np.array(search.centre) - modified.plant.matched.level.x
        variance = modified.level_variance[0] + np.sum((modified.plant.errors[0] * away) ** 2)
        return self._rest_here(search, cost, variance)

    def _rest_here(self, search: Search, cost: float, variance: float) -> Search:
        rest = Rest(
            time=self.time,
            centre=search.centre,
            limits=self.limits,
            free=self._free.tolist(),
            cost=cost,
            variance=variance,
            room=(self.low.tolist(), self.high.tolist()),
        )
        self.events.append(Event("isope", "converged; the excitation stops, to measure the cost"))
        return search.but(rest=rest, visits=())

    def _announce(self, search: Search, rest: Rest, cost: float, variance: float) -> Search:
        """The cost has been measured at rest. A prediction from an excited plant can be far off."""
        text = f"converged at a cost of {cost:.5g} ± {2 * math.sqrt(variance):.2g}"
        if ledger := search.ledger:
            hours = self.timing.sample / 3600
            excess = (ledger.total - cost * ledger.samples) * hours
            took = format_duration(ledger.samples * self.timing.sample)
            text += f"; in its {took} the search cost {excess:.4g} (cost × hours) more than that"
            search = search.but(search_cost=excess, ledger=None)
        self.events.append(Event("isope", text))
        return search.but(cost=cost, rest=rest.but(cost=cost, variance=variance, measured=True))

    def _watch(self, search: Search, series: Series) -> Search:
        """Without a fresh gradient: keep the constraints, and see whether a rest should end."""
        objective, timing = self.objective, self.timing
        search = search.but(informed=False)
        if not (level := plain_level(series, timing.average, timing.average)):
            return search
        # With no dynamic model to undo the excitation, only a measured violation counts.
        plant, v = self._remembered(search, level), np.array(search.centre)
        search = self._note_violations(search, Modified(objective, plant, level.x))
        if not (search.violated or objective.settings.waits_for_steady_state):
            longer = plain_level(series, timing.average, timing.settle)
            plant = self._remembered(search, longer or level)
        modified = Modified(objective, plant, v)
        search = search.but(cost=float(modified.signals[0]), parameters=plant.matched.parameters)
        if search.rest:
            search = self._keep_resting(search, search.rest, modified)
        if search.rest:
            return search
        if search.violated:
            search = search.but(centre=modified.towards(v, *self._box(v, objective.step)))
        return self._plan_excitation(search, modified, gradient_known=False)

    def _disturbed(self, search: Search, rest: Rest) -> str:
        """Why a rest must end, other than for its cost."""
        if np.abs(np.subtract(self.limits, rest.limits)).max() > UNCHANGED:
            return "a setpoint's limits have changed"
        if np.abs(np.subtract(search.centre, rest.centre)).max() > UNCHANGED:
            return "a setpoint was moved"
        if np.any(self._free > np.array(rest.free)):
            return "a loop is free to move again"
        return f"{search.violated[0]} is outside its limit" if search.violated else ""

    def _keep_resting(self, search: Search, rest: Rest, modified: Modified) -> Search:
        if reason := self._disturbed(search, rest):
            return self._wake(search, reason)
        settings, timing = self.objective.settings, self.timing
        # A quarter of a window each: to fade, to settle, and to average.
        quiet = self.time - rest.time >= 3 * timing.settle * timing.sample
        if not (quiet or settings.waits_for_steady_state):
            return search
        cost, variance = float(modified.signals[0]), float(modified.level_variance[0])
        drift = settings.drift or DEFAULT_DRIFT * self._tolerance(search)
        if abs(cost - rest.cost) > drift + DRIFT_ERRORS * math.sqrt(rest.variance + variance):
            return self._wake(search, f"the cost has drifted from {rest.cost:.5g} to {cost:.5g}")
        return search if rest.measured else self._announce(search, rest, cost, variance)

    def _wake(self, search: Search, reason: str) -> Search:
        self.events.append(Event("isope", f"searching again: {reason}"))
        return search.but(
            rest=None,
            ledger=None,
            calm=0,
            anchor=search.centre,
            trust=Trust.whole(len(search.centre)),
            first_usable=self.samples[-1].number,
        )

    def _note_violations(self, search: Search, modified: Margins) -> Search:
        """The hard constraints that v passes by more than the noise can explain."""
        g = modified.signals[1:]
        doubt = modified.margins(modified.v)[0] - modified.back_off
        violated = []
        for limit, excess, allowed in zip(self.objective.limits, g, doubt, strict=True):
            if limit.penalty is None and excess > allowed + 1e-4 * abs(limit.bound) + 1e-9:
                violated.append(limit.name)
                if limit.name not in search.violated:
                    text = f"{limit.name} is {excess:.3g} beyond its limit of {limit.bound:g}"
                    self.events.append(Event("isope", text, alarm=True))
        return search.but(violated=violated)

    def _plan_excitation(self, search: Search, modified: Modified, gradient_known: bool) -> Search:
        pivot, share = modified.fit_excitation(
            np.array(search.centre), self.objective.amplitude, self.low, self.high
        )
        settings, amplitude = self.objective.settings, share * self.objective.amplitude
        visits: list[Array] = []
        if settings.waits_for_steady_state and settings.modifier != "none":
            if settings.estimator == "broyden" and gradient_known:
                X = np.array([point.x for point in self.points])
                visits = [dual_point(X, pivot, amplitude, self.low, self.high)]
            else:
                # Probes towards the centre leave the least to extrapolate.
                set_back = pivot - np.array(search.centre)
                avoid = np.where(np.abs(set_back) > UNCHANGED, set_back, modified.slopes[0])
                visits = probes(pivot, amplitude, avoid, self.low, self.high)
                if np.abs(pivot - self.points[-1].x).max() > STILL:
                    visits.insert(0, pivot)
        return search.but(
            pivot=pivot, excitation=share, visits=[visit.tolist() for visit in visits]
        )

    def _box(self, v: Array, radius: Array) -> tuple[Array, Array]:
        return np.maximum(self.low, v - radius), np.minimum(self.high, v + radius)

    def _tolerance(self, search: Search) -> float:
        return self.objective.settings.tolerance or DEFAULT_TOLERANCE * search.largest_cost
