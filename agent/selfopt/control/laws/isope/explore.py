"""The iteration of the "surface" estimator, which sets its own excitation and knows when to stop.

It searches until nothing is left to gain, measures the cost, and rests. An upset interrupts any of
these. When that is over it searches again, unless it was at rest and the plant is as it was.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from selfopt.control.law import Event
from selfopt.control.laws.isope.adapt import match_model
from selfopt.control.laws.isope.identify import plain_level
from selfopt.control.laws.isope.objective import Array
from selfopt.control.laws.isope.outlook import Outlook, quadratic
from selfopt.control.laws.isope.search import Learnt, Rest, Search
from selfopt.control.laws.isope.steady import STILL
from selfopt.control.laws.isope.surface import FELT, Regressors, exponents, lagged, terms
from selfopt.control.laws.isope.update import (
    DEFAULT_DRIFT,
    DRIFT_ERRORS,
    PLAIN_PROGRESS,
    SOLVER_PRECISION,
    UNCHANGED,
    Update,
)
from selfopt.control.laws.isope.window import Series, enough

# The default tolerance, as a share of what the search has gained.
TOLERANCE = 1e-3
# In settling times: the span over which restlessness is judged, the calm that ends an upset, the
# longest upset, the wait without excitation before a rest, and the longest search without a gain.
LATELY, CALM, LONGEST_UPSET, QUIET, FRUITLESS = 8, 4, 80, 3, 14
# In settling times: the shortest search for an optimum that no limit or constraint fixes.
SHORTEST = 20
# In settling times: the least and the most for which the settled cost is measured.
MEASURE, LONGEST_MEASURE = 6, 24
# Wandering by so many times the noise, plus this share of what the moves explain, is an upset.
UPSET, MISFIT = 2.8, 0.1
# During an upset its worst is unknown, so the restlessness seen counts so many times.
UPSET_MARGIN = 2.0
# Of a range: a change in a constraint that a smaller move would mend is no upset.
TRIVIAL = 0.01
# Of the largest excitation: the least, and its growth in one update.
LEAST_SWING, GROWTH = 0.2, 1.07
USUAL_GROWTH = 1.2
# Of a range: a fence that has moved by less is no reason to search again.
FENCE_PLAY = 0.025
# A standing search is tested in every update, so its noise counts for more, against false alarms.
VIOLATION = 1.5
# Of a range, for the model's curvature.
MODEL_STEP = 0.02


@dataclass(frozen=True, slots=True)
class Explore(Update):
    def _confine(self, search: Search) -> Search:
        # At rest a fence may lean on the setpoint a little without moving v.
        low, high = np.array(self.limits) if search.rest else (self.low, self.high)
        return search.but(centre=np.clip(search.centre, low, high))

    def _iterate(self, search: Search, series: Series) -> Search:
        timing, good = self.timing, series.good
        if not enough(good[-timing.average :].sum(), timing.average):
            return search.but(informed=False)
        S = self._signals(series)
        if search.learnt and (search.rest or search.upset is not None or good.sum() < timing.least):
            return self._stand(search.but(informed=False), search.learnt, series, S)
        if good.sum() < timing.least:
            return self._wait(search, series, S)
        return self._search(search, series, S)

    def _search(self, search: Search, series: Series, S: Array) -> Search:
        objective, v = self.objective, np.array(search.centre)
        regressors = Regressors(series.X, series.good, v, self.timing.settle)
        prior = self._prior(search, series)
        expected = regressors.polynomial @ prior.T
        fits = [regressors.fit(column) for column in (S - expected).T]
        unexplained = np.column_stack([fit.unexplained for fit in fits])
        explained = S - unexplained
        usual = self._usual(unexplained)
        if search.learnt:  # or a restless plant would soon pass for a noisy one
            usual = np.minimum(
                usual, USUAL_GROWTH * np.array(search.learnt.usual) + 1e-3 * S.std(axis=0)
            )
        if search.learnt and (cause := self._upset(search, unexplained, explained, usual)):
            return self._stand(self._begin_upset(search, cause), search.learnt, series, S)
        theta = prior + np.array([fit.theta for fit in fits])
        covariance = np.array([fit.covariance for fit in fits])
        outlook = Outlook(objective, v, theta, covariance, self._restless(unexplained)[1:])

        radius = objective.step * np.array(search.trust.share) / objective.settings.relaxation
        moved = np.ptp(regressors.away, axis=0) > UNCHANGED
        c, multipliers = outlook.solve(*self._box(v, radius * moved))
        c = np.where(np.abs(c - v) < SOLVER_PRECISION * objective.step, v, c)
        centre = v + objective.settings.relaxation * (c - v)
        for end in (self.low, self.high):
            centre = np.where(np.abs(centre - end) < STILL, end, centre)
        cost = float(outlook.at(centre)[0])
        first_cost = self._first_cost(search, S)
        # With nothing gained, it is what the noise would hide in a long run.
        hidden = usual[0] / LONGEST_MEASURE + 1e-5 * np.abs(outlook.curvature[0]).max()
        learnt = Learnt.of(
            at=v,
            slopes=outlook.slopes,
            curvature=outlook.curvature,
            usual=usual,
            first_cost=first_cost,
            tolerance=max(TOLERANCE * (first_cost - cost), hidden),
        )
        search = self._note_violations(search, outlook).but(
            centre=centre,
            sigma=multipliers,
            trust=search.trust.after((c - v) / radius, 2),
            errors=outlook.errors,
            gradient=outlook.slopes[0],
            constraint_slopes=outlook.slopes[1:],
            cost=cost,
            learnt=learnt,
            informed=True,
        )
        change, error = outlook.change(np.array(search.anchor), centre)
        progress = -change - 2 * error > PLAIN_PROGRESS * self._tolerance(search) or search.violated
        search = search.but(anchor=centre, calm=0) if progress else search.but(calm=search.calm + 1)
        swing = self._swing(search, outlook, multipliers, moved)
        gaining = abs(outlook.change(v, centre)[0]) * self._updates(QUIET) > self._tolerance(search)
        busy = swing.any() or (gaining and search.calm < self._updates(FRUITLESS + CALM))
        search = search.but(swing=swing, quiet=0 if busy else search.quiet + 1)
        # A fence that the search's own moves brought in needs time to move out again.
        room = np.array([self.low, self.high])
        fenced_in = np.any(
            (room != self.limits) & (np.abs(room - centre) < FENCE_PLAY) & self._free
        )
        wait = self._updates(LATELY if fenced_in else QUIET)
        if search.quiet >= self._updates(QUIET) and search.calm >= wait:
            return self._rest_here(search, cost, 0.0).but(pivot=centre)
        return self._fit_excitation(search, outlook)

    def _swing(
        self, search: Search, outlook: Outlook, multipliers: Array, moved: NDArray[np.bool_]
    ) -> Array:
        """The share of its largest excitation that each setpoint gets."""
        tolerance, centre = self._tolerance(search), np.array(search.centre)
        if search.calm >= self._updates(FRUITLESS):
            return np.zeros(len(centre))
        regret, own = outlook.regret(centre, multipliers, self.low, self.high)
        before = np.array(search.swing)
        # It takes more to start again than to go on, or the excitation would come and go.
        needed = tolerance * np.where(before > 0, 1.0, 2.0)
        wanted = (regret > needed) & (own >= np.minimum(needed / len(own), own.max() / 2))
        # The errors of a short record are themselves in doubt, so they cannot end a search.
        age = self.samples[-1].number - max(self.samples[0].number, search.first_usable)
        if age < SHORTEST * self.timing.settle and not (wanted.any() or multipliers.any()):
            wanted = (self.low < centre) & (centre < self.high)
        wanted = (wanted | ~moved) & self._free
        if (first := self.timing.first_swing) == 1:  # the file gives the excitation
            return np.asarray(wanted, dtype=float)
        # As large as costs what it may gain, if the slope is in doubt. Otherwise it can be small.
        bend = np.abs(np.diag(np.tensordot(np.append(1, multipliers), outlook.curvature, 1)))
        affordable = np.sqrt(2 * np.maximum(own, tolerance) / (bend + 1e-100))
        doubtful = np.abs(outlook.slopes[0]) < 3 * outlook.errors[0]
        aim = np.minimum(affordable / self.objective.amplitude, np.where(doubtful, 1, first))
        before = np.where(before > 0, before, LEAST_SWING)
        swing = np.clip(np.clip(aim, before / GROWTH, before * GROWTH), LEAST_SWING, 1)
        return np.asarray(swing * wanted)

    def _fit_excitation(self, search: Search, outlook: Outlook) -> Search:
        whole = self.objective.amplitude * search.swing
        pivot, share = outlook.fit_excitation(np.array(search.centre), whole, self.low, self.high)
        return search.but(pivot=pivot, excitation=share)

    def _wait(self, search: Search, series: Series, S: Array) -> Search:
        """Before the first fit, nothing is known but what a model says."""
        rows, v = S[-self.timing.settle :], np.array(search.centre)
        theta = self._prior(search, series)
        outlook = self._about(v, theta, rows.mean(axis=0), rows.var(axis=0), 0 * rows[0])
        search = self._note_violations(search, outlook).but(cost=float(outlook.signals[0]))
        if search.violated and self.objective.model:
            centre = outlook.towards(v, *self._box(v, self.objective.step))
            return search.but(centre=centre, pivot=centre)
        return search

    def _stand(self, search: Search, learnt: Learnt, series: Series, S: Array) -> Search:
        """Without a fit: keep the constraints by what was learnt, and see what should come next."""
        settle, v = self.timing.settle, np.array(search.centre)
        theta = _expected(learnt, v)
        felt = lagged(series.X, settle)[FELT][series.good]
        explained = terms(felt - v) @ theta.T
        at_v = S - explained
        usual = np.array(learnt.usual)
        # Until the excitation has died away, what is left of it would pass for restlessness.
        since = self._samples_since(search.rest.time) - 2 * settle if search.rest else len(S)
        since = min(since, len(S))
        seen = at_v[-max(since, settle) :]
        if search.rest and since >= 3 * settle:
            usual = np.maximum(usual, self._usual(seen[:-settle]))
        lately, latest = seen[-LATELY * settle :], seen[-settle:].mean(axis=0)
        restless = UPSET_MARGIN * self._rises(seen) * (search.upset is not None)
        if search.rest or search.upset is not None:
            level = np.where(restless > 0, lately.mean(axis=0), latest)
            variance = (VIOLATION * usual) ** 2
        else:
            level, variance = lately.mean(axis=0), lately.var(axis=0)
        outlook = self._about(v, theta, level, variance, restless)
        search = self._note_violations(search, outlook)
        if rest := search.rest:
            if since >= 2 * settle and (cause := self._upset(search, seen, 0 * seen, usual)):
                search = self._begin_upset(search, cause)
            elif search.violated:
                search = self._begin_upset(search, f"{search.violated[0]} is outside its limit")
            else:
                search = self._keep_still(search, rest, outlook, seen[:, 0], since)
        if search.rest:
            return search
        search = search.but(cost=float(latest[0]))
        if search.violated or search.upset is not None:
            centre = outlook.towards(
                v, *self._box(v, self.objective.step * self._relieves(search, outlook))
            )
            search = search.but(centre=centre, pivot=centre)
        if search.upset is None:
            return self._fit_excitation(search, outlook)
        recent = self._blocks(at_v[-CALM * settle :])
        stirred = recent.std(axis=0) > np.maximum(0.75 * UPSET * usual, self._trivial(search))
        lasted = self._samples_since(search.upset) / settle
        if lasted >= LONGEST_UPSET or (lasted >= CALM and not (stirred.any() or self.fired)):
            if (rest := search.broken) and self._as_before(search, rest, recent[:, 0]):
                self.events.append(Event("isope", "the plant is as it was; still converged"))
                again = rest.but(time=self.time)
                return search.but(upset=None, broken=None, rest=again, ledger=None, cost=rest.cost)
            reason = "the plant is calm" if lasted < LONGEST_UPSET else "the plant stays restless"
            if stirred.any():
                search = search.but(learnt=learnt.but(usual=np.maximum(usual, self._usual(at_v))))
            return self._fit_excitation(self._wake(search, reason), outlook)
        return search

    def _as_before(self, search: Search, rest: Rest, costs: Array) -> bool:
        assert search.learnt
        error = math.sqrt(rest.variance + search.learnt.usual[0] ** 2 / len(costs))
        same = abs(costs.mean() - rest.cost) <= self._drift(search) + DRIFT_ERRORS * error
        return same and not self._disturbed(search, rest)

    def _relieves(self, search: Search, outlook: Outlook) -> NDArray[np.bool_]:
        """The setpoints that plainly act on a constraint which is too near."""
        near = outlook.signals[1:] + outlook.margins(outlook.v)[0] > 0
        A = np.abs(outlook.slopes[1:])
        strongest = A.max(axis=1, keepdims=True)
        plain = (3 * np.array(search.errors)[1:] < A) & (0.15 * strongest < A) | (strongest == A)
        return np.asarray(plain[near].any(axis=0))

    def _keep_still(
        self, search: Search, rest: Rest, outlook: Outlook, costs: Array, since: int
    ) -> Search:
        """Measure the settled cost, and then watch it."""
        settle, tolerance = self.timing.settle, self._tolerance(search)
        drift = self._drift(search)
        if self._fence_stake(search, rest, outlook) > drift:
            return self._wake(search, "a guard's margin has changed")
        if reason := self._disturbed(search, rest):
            return self._wake(search, reason)
        if since < MEASURE * settle:
            return search
        if rest.measured:
            cost, usual = float(costs[-CALM * settle :].mean()), self._error(costs[:-settle], CALM)
            if abs(cost - rest.cost) > drift + DRIFT_ERRORS * math.sqrt(rest.variance + usual**2):
                text = f"the cost has drifted from {rest.cost:.5g} to {cost:.5g}"
                return self._wake(search, text)
            return search
        cost, error = float(costs.mean()), self._error(costs, len(costs) / settle)
        if error > 3 * tolerance and since < min(LONGEST_MEASURE * settle, self.timing.window // 2):
            return search.but(cost=cost)
        return self._announce(search, rest, cost, error**2)

    def _fence_stake(self, search: Search, rest: Rest, outlook: Outlook) -> float:
        """What is lost to fences that moved in, or to be gained from those that moved out."""
        v, room = np.array(rest.centre), np.array([self.low, self.high])
        slopes = outlook.slopes[0] + np.array(search.sigma) @ outlook.slopes[1:]
        pressed = np.abs(np.array(rest.room or self.limits) - v) < FENCE_PLAY
        sure = np.abs(slopes) > np.array(search.errors[0])
        # A fence that v was not at has nothing to give.
        ends = np.where(pressed & sure & self._free, room, np.clip(v, *room))
        move = np.where(slopes > 0, ends[0], ends[1]) - v
        return float(np.abs(slopes * move) @ (np.abs(move) > FENCE_PLAY))

    def _begin_upset(self, search: Search, cause: str) -> Search:
        self.events.append(Event("isope", f"an upset: {cause}; backing away until it is over"))
        broken = search.rest if search.rest and search.rest.measured else None
        still = (0.0,) * len(search.centre)
        return search.but(
            upset=self.time, rest=None, broken=broken, swing=still, pivot=search.centre
        )

    def _wake(self, search: Search, reason: str) -> Search:
        assert search.learnt
        swing = (self.timing.first_swing,) * len(search.centre)
        # What was learnt is now the first guess, and the record begins again.
        woken = Update._wake(self, search, reason)
        first = woken.first_usable - 2 * self.timing.settle * (search.upset is not None)
        return woken.but(
            upset=None, broken=None, quiet=0, swing=swing, prior=search.learnt, first_usable=first
        )

    def _upset(self, search: Search, unexplained: Array, explained: Array, usual: Array) -> str:
        """What has just changed by more than the noise and the search's own moves account for."""
        if self.fired:
            return f"guard {self.fired[0]} has fired"
        span = CALM * self.timing.settle
        wander = self._blocks(unexplained[-span:]).std(axis=0)
        allowed = UPSET * usual + MISFIT * explained[-span:].std(axis=0)
        stirred = np.flatnonzero(wander > np.maximum(allowed, self._trivial(search)))
        names = ["the cost", *(limit.name for limit in self.objective.limits)]
        return f"{names[stirred[0]]} is moving by itself" if len(stirred) else ""

    def _trivial(self, search: Search) -> Array:
        """For each signal, a standard deviation that is too small to matter."""
        assert search.learnt
        slopes = np.abs(search.learnt.slopes).sum(axis=1)
        return np.asarray(np.append(self._drift(search), TRIVIAL * slopes[1:]) / 2)

    def _prior(self, search: Search, series: Series) -> Array:
        """The first guess at the surface: what an earlier search learnt, or else the model's."""
        objective, v = self.objective, np.array(search.centre)
        if search.prior:
            return _expected(search.prior, v)
        level = plain_level(series, self.timing.average, self.timing.average)
        if objective.model is None or level is None:
            return np.zeros((1 + len(objective.limits), len(exponents(len(v)))))
        matched = match_model(objective, level, search.parameters)

        def slopes(x: Array) -> Array:
            return objective.slopes(x, matched.f(x) + matched.alpha, matched.f.gain(x))

        here, sizes = slopes(v), np.where(v > 0.5, -MODEL_STEP, MODEL_STEP)
        H = np.stack([slopes(x) - here for x in v + np.diag(sizes)], axis=-1) / sizes
        return quadratic(v, here, (H + H.transpose(0, 2, 1)) / 2, v)

    def _about(
        self, v: Array, theta: Array, level: Array, variance: Array, restless: Array
    ) -> Outlook:
        """An outlook with these slopes, in which only the level is in doubt."""
        theta, covariance = theta.copy(), np.zeros((*theta.shape, theta.shape[1]))
        theta[:, 0], covariance[:, 0, 0] = level, variance
        return Outlook(self.objective, v, theta, covariance, restless[1:])

    def _blocks(self, rows: Array) -> Array:
        """Means over half a settling time each, the last ending with the last row."""
        size = min(max(self.timing.settle // 2, 1), len(rows))
        return np.asarray(rows[len(rows) % size :].reshape(-1, size, rows.shape[1]).mean(axis=1))

    def _usual(self, unexplained: Array) -> Array:
        """The standard deviation of a block's mean, outside any rough spell."""
        blocks = self._blocks(unexplained)
        slow = 1.05 * np.median(np.abs(blocks[2:] - blocks[:-2]), axis=0)
        # Few blocks can give too little by chance. The noise between samples sets a floor.
        fast = 0.89 * np.mean(np.abs(np.diff(unexplained, axis=0)), axis=0)
        return np.asarray(np.maximum(slow, fast * math.sqrt(len(blocks) / len(unexplained))))

    def _restless(self, unexplained: Array) -> Array:
        """How much each signal has lately wandered, beyond what its noise gives."""
        rows = unexplained[-LATELY * self.timing.settle :]
        blocks = self._blocks(rows)
        white = np.median(np.diff(rows, axis=0) ** 2, axis=0) * 1.1 * len(blocks) / len(rows)
        return np.asarray(np.sqrt(np.maximum(blocks.var(axis=0) - 2 * white, 0)))

    def _rises(self, signals: Array) -> Array:
        """The same, judged by rises alone: a constraint that falls may be answering a back-off."""
        blocks = self._blocks(signals[-LATELY * self.timing.settle :])
        rises = np.maximum(blocks[2:] - blocks[:-2], 0)
        return np.asarray(np.sqrt(np.sum(rises**2, axis=0) / max(len(rises), 1)))

    def _error(self, costs: Array, settling_times: float) -> float:
        """Of a mean over so many settling times."""
        size = self.timing.settle
        means = costs[len(costs) % size :].reshape(-1, size).mean(axis=1)
        return float(means.std(ddof=1) / math.sqrt(settling_times)) if len(means) > 1 else math.inf

    def _first_cost(self, search: Search, S: Array) -> float:
        return search.learnt.first_cost if search.learnt else float(S[:, 0].mean())

    def _tolerance(self, search: Search) -> float:
        assert search.learnt
        return self.objective.settings.tolerance or search.learnt.tolerance

    def _drift(self, search: Search) -> float:
        return self.objective.settings.drift or DEFAULT_DRIFT * self._tolerance(search)

    def _updates(self, settling_times: float) -> float:
        return settling_times * self.timing.settle * self.timing.sample / self.timing.update

    def _samples_since(self, time: float) -> int:
        return math.floor((self.time - time) / self.timing.sample)


def _expected(learnt: Learnt, v: Array) -> Array:
    return quadratic(np.array(learnt.at), np.array(learnt.slopes), np.array(learnt.curvature), v)
