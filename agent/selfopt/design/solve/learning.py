"""Spending a number of model calls where the optima are, to fit a surrogate there."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from selfopt.core.kernel import Array
from selfopt.design.solve.calls import EXCURSION
from selfopt.design.solve.optimum import Optimise
from selfopt.design.solve.problem import Problem, ScenarioModel, Solution
from selfopt.design.solve.surrogate import Cloud, Sheet, Surrogate
from selfopt.design.study.scenarios import nominal_values, variable_box
from selfopt.design.study.schema import Study
from selfopt.design.study.sobol import sobol_points
from selfopt.models.outputs import NoSteadyState
from selfopt.models.probing import Behaviour

# Shares of an input's scale: the cloud's radius.
_FIRST_RADIUS, _WIDEST, _NARROWEST = 0.03, 0.25, 0.015
# In radii: how far one round may move an optimum.
_TRUSTED = 1.5
# The cloud is wide enough for the cost to rise by this many times its noise.
_ABOVE_NOISE = 20.0
# Of the points: the most for the nominal optimum, the most until the cloud stops moving, and
# those on the way to today's inputs.
_DESCENDING, _SEARCHING, _TOWARDS_TODAY = 0.2, 0.7, 0.35
# Points to which the kernel's lengths are fitted, on the way and at the end.
_QUICK_FIT, _FULL_FIT = 200, 500
_TRIALS = 256

# The real model's outputs at each row of inputs and disturbances; NaN where it fails.
Caller = Callable[[Array], Array]


def varied_count(study: Study) -> int:
    low, high = variable_box(study)
    return int((high > low).sum())


def learn(
    study: Study, problem: Problem, call: Caller, points: int, behaviour: Behaviour
) -> tuple[Surrogate, Array]:
    """The surrogate, and its nominal optimum."""
    count, nominal, varied = len(problem.inputs), nominal_values(study), varied_count(study)
    low, high = (side[count:] for side in variable_box(study))
    learner = _Learner(study, problem, call, points, behaviour)
    learner.follow(nominal[None], 2 * count + 3, _DESCENDING * points)
    shares = sobol_points(len(low) + 1, 2 * (varied - count) + 6, learner.rng)[:, 1:]
    scenarios = np.vstack([nominal, low + shares * (high - low)])
    learner.widen(low, high)
    learner.follow(scenarios, max(2 * (varied + 2), points // 16), _SEARCHING * points)
    learner.follow(scenarios, (points - len(learner.x)) // 2, len(learner.x) + 1)
    learner.sample(points - len(learner.x))
    if not learner.can_fit:
        raise study.fault(
            "model",
            f"it failed in {np.isnan(learner.y[:, 0]).sum()} of {points} calls near the start. "
            "Narrow the limits and the ranges to where it has a steady state",
        )
    return learner.fit(_FULL_FIT), learner.optimum


class _Learner:
    def __init__(
        self, study: Study, problem: Problem, call: Caller, points: int, behaviour: Behaviour
    ) -> None:
        self.study, self.problem, self.call, self.noise = study, problem, call, behaviour.noise
        hidden = _ABOVE_NOISE * behaviour.noise[0] / max(behaviour.change[0], 1e-300)
        self._first_radius = np.clip(EXCURSION * hidden, _FIRST_RADIUS, _WIDEST) * problem.scale
        d, count = nominal_values(study), len(problem.inputs)
        self.rng = np.random.default_rng([study.design.seed, 15])
        self._places = sobol_points(count + len(d) + 1 + len(problem.limits), points, self.rng)
        self._trials = 2 * sobol_points(count, _TRIALS, self.rng) - 1
        self.optimum = np.array([entry.start for entry in study.inputs.values()])
        self.cloud = Cloud(d, d, [_affine(d[None], self.optimum[None])], self._first_radius)
        self.x = np.append(self.optimum, d)[None]
        self.y = call(self.x)
        self.surrogate: Surrogate | None = None

    @property
    def can_fit(self) -> bool:
        varied = len(self.optimum) + (self.cloud.high > self.cloud.low).sum()
        return bool(np.isfinite(self.y[:, 0]).sum() >= varied + 3)

    def widen(self, low: Array, high: Array) -> None:
        """From the nominal disturbances to their ranges, of which the fit so far knows nothing."""
        radius = np.minimum(self.cloud.radius, self._first_radius)
        self.cloud, self.surrogate = Cloud(low, high, self.cloud.maps[:1], radius), None

    def fit(self, most: int) -> Surrogate:
        self.surrogate = Surrogate(self.problem, self.cloud, self.x, self.y, most, self.surrogate)
        return self.surrogate

    def follow(self, d: Array, size: int, until: float) -> None:
        """Samples, fits and moves the cloud to the optima in the scenarios `d`, until it rests."""
        rests = False
        while not rests and len(self.x) < until and len(self.x) + size <= len(self._places):
            self.sample(size)
            if self.can_fit:
                found = _Round(self.study, self.fit(_QUICK_FIT), self._trials)
                self.cloud, self.optimum, rests = found.moved_cloud(d, self.noise)
            else:
                self.cloud = replace(self.cloud, radius=self.cloud.radius / 2)
            rests |= size == 0

    def sample(self, size: int) -> None:
        if size:
            new = _draw(
                self.problem, self.cloud, self._places[len(self.x) :][:size], self.surrogate
            )
            self.x, self.y = np.vstack([self.x, new]), np.vstack([self.y, self.call(new)])


def _draw(problem: Problem, cloud: Cloud, unit: Array, surrogate: Surrogate | None) -> Array:
    count, sheet = len(problem.inputs), cloud.sheet
    across, along, shares, off = np.split(unit, np.cumsum([count, 1, len(cloud.low)]), axis=1)
    # A fit is worst at the edges of the ranges, so they get more than an even share.
    d = cloud.low + (cloud.high - cloud.low) * (shares + np.sin(np.pi / 2 * shares) ** 2) / 2
    centres, rows = cloud.centres(d), np.arange(len(d))
    held = centres[-1 - rows % max(len(centres) - 1, 1), rows]
    along = np.maximum(1 - along / _TOWARDS_TODAY, 0.0) ** 0.5
    centre = np.clip(centres[0] + along * (held - centres[0]), problem.low, problem.high)
    least = np.maximum(centre - cloud.radius, problem.low)
    most = np.minimum(centre + cloud.radius, problem.high)
    u = least + across * (most - least)
    if sheet and surrogate:
        target = sheet.level(d) + sheet.width * (2 * off[:, : len(sheet.columns)] - 1)
        u = surrogate.onto_sheet(sheet, centre, u, d, target)
    return np.hstack([u, d])


class _Round:
    """What one fit says about where the cloud should be."""

    def __init__(self, study: Study, surrogate: Surrogate, trials: Array) -> None:
        self.study, self.surrogate, self.trials = study, surrogate, trials
        self.problem, self.cloud = surrogate.problem, surrogate.cloud

    def moved_cloud(self, d: Array, noise: Array) -> tuple[Cloud, Array, bool]:
        """Also the optimum in the first scenario, the nominal one, and whether the cloud rests."""
        problem, cloud, count = self.problem, self.cloud, len(self.problem.inputs)
        before = np.clip(cloud.centres(d)[0], problem.low, problem.high)
        found = [self._optimum(*each) for each in zip(d, before, strict=True)]
        optima = np.array([best.values for best in found])[:, :count]
        # A scenario without an optimum shows the way only if most are like it.
        usable = np.array([best.status == "ok" for best in found])
        usable |= usable.sum() < 0.7 * len(d)
        maps = [_affine(d[usable], optima[usable])]
        misfit = (optima - replace(cloud, maps=maps).centres(d)[0])[usable]
        wanted = np.maximum(optima[usable].std(axis=0), 2.5 * misfit.std(axis=0))
        sheet = cloud.sheet
        if found[0].status != "ok":
            maps += cloud.maps[1:]
        else:
            with suppress(NoSteadyState):
                nominal = ScenarioModel(problem, self.surrogate, d[0])
                both = np.array([nominal.differences(optima[0], i, 50) for i in range(count)])
                first, second = both[:, 0].T, both[:, 1].T
                wanted = np.maximum(wanted, self._noise_radius(found[0], first, second, noise))
                sheet = self._sheet([found[k] for k in np.flatnonzero(usable)], d[usable], first)
                maps += [_affine(d, u) for u in self._held(found[0], first, d, optima)]
        wanted = np.clip(wanted, _NARROWEST * problem.scale, _WIDEST * problem.scale)
        moved = np.sqrt(np.mean((optima - before)[usable] ** 2, axis=0)) / cloud.radius
        factor = np.where(moved > 1.0, 2.0, np.where(moved > 0.5, 1.0, 0.6))
        radius = np.clip(
            factor * cloud.radius, wanted, np.minimum(_WIDEST * problem.scale, 2 * cloud.radius)
        )
        if sheet:  # the holders go wherever the others' moves take them
            others = radius.copy()
            others[sheet.holders] = 0.0
            following = np.linalg.pinv(sheet.gains[:, sheet.holders]) @ sheet.gains
            radius[sheet.holders] = wanted[sheet.holders] = np.maximum(
                np.abs(following) @ others, _NARROWEST * problem.scale[sheet.holders]
            )
        rests = bool((moved < 0.5).all() and (np.abs(radius / wanted - 1) < 0.3).all())
        return replace(cloud, maps=maps, radius=radius, sheet=sheet), optima[0], rests

    def _optimum(self, d: Array, centre: Array) -> Solution:
        """Within the trusted box. Without one, its `values` are the most promising inputs."""
        problem, reach = self.problem, _TRUSTED * self.cloud.radius
        low, high = (
            np.maximum(centre - reach, problem.low),
            np.minimum(centre + reach, problem.high),
        )
        u = np.vstack([centre, np.clip(centre + reach * self.trials, low, high)])
        x = np.hstack([u, np.tile(d, (len(u), 1))])
        values = np.hstack([u, self.surrogate.predict(x)])
        spread = np.maximum(values.std(axis=0), 1e-300)
        broken = np.where(self.surrogate.fails_at(x), 1e3, 0.0)
        for limit in problem.limits:
            broken += (
                np.maximum(limit.sign * (limit.target - values[:, limit.row]), 0)
                / spread[limit.row]
            )
        best = int(np.lexsort([values[:, problem.cost_row], broken])[0])
        if self.cloud.sheet:  # most trials lie off it, where the fit could promise anything
            best = 0
        if self.cloud.sheet or not broken[best]:
            limits = tuple(
                limit._replace(bound=edge, back_off=0.0)
                if limit.row < len(centre)
                and limit.sign
                * ((edge := (low if limit.sign > 0 else high)[limit.row]) - limit.target)
                > 0
                else limit
                for limit in problem.limits
            )
            boxed = replace(
                problem,
                low=low,
                high=high,
                limits=limits,
                step=1e-3 * problem.scale,
                tolerance=1e-8,
            )
            found = Optimise(d, u[best]).run(ScenarioModel(boxed, self.surrogate, d))
            if found.values is not None:
                real = [k for k in found.active if limits[k] is problem.limits[k]]
                return replace(found, active=tuple(real))
        return Solution("failed", values=values[best])

    def _sheet(self, found: list[Solution], d: Array, first: Array) -> Sheet | None:
        """Through the constraints that are active in most of these optima."""
        problem, count = self.problem, first.shape[1]
        active = Counter(problem.limits[k].row for best in found for k in best.active)
        rows = [row for row, n in active.items() if row >= count and n > 0.7 * len(found)]
        if not 0 < len(rows) < count:
            return None
        values = np.array([best.values for best in found])[:, rows]
        width = _NARROWEST * np.linalg.norm(first[rows] * problem.scale, axis=1)
        bound = [row for row in active if row < count]
        strength = first[rows] * problem.scale / np.maximum(width, 1e-300)[:, None]
        strength[:, bound] *= 0.1
        holders = qr(strength, pivoting=True)[2][: len(rows)].tolist()
        columns = [row - count for row in rows]
        sheet = Sheet(columns, _affine(d, values), width, first[rows], holders)
        misfit = np.abs(values - sheet.level(d)).max(axis=0)
        return replace(sheet, width=np.maximum(width + misfit, 1e-300))

    def _noise_radius(self, best: Solution, first: Array, second: Array, noise: Array) -> Array:
        """Along each input, the move that raises the Lagrangian well above its noise."""
        problem, count = self.problem, first.shape[1]
        rows = [problem.limits[k].row for k in best.active]
        weights = np.zeros(len(first))
        weights[rows] = -np.linalg.lstsq(first[rows].T, first[problem.cost_row])[0] if rows else 0
        weights[problem.cost_row] = 1.0
        rise = _ABOVE_NOISE * np.linalg.norm(weights[count:] * noise)
        by_slope = rise / np.maximum(np.abs(weights[:count]), 1e-100)
        return np.asarray(
            np.minimum(np.sqrt(2 * rise / np.maximum(np.abs(weights @ second), 1e-100)), by_slope)
        )

    def _held(self, best: Solution, first: Array, d: Array, optima: Array) -> list[Array]:
        """Roughly, the inputs in each scenario under today's variables and under each candidate."""
        study, problem, count = self.study, self.problem, first.shape[1]
        assert best.values is not None
        gains, active = first * problem.scale, [problem.limits[k] for k in best.active]
        free = [i for i in range(count) if i not in [limit.row for limit in active]]
        for limit in active:
            if limit.row >= count and free:
                named = [
                    i for i in free if problem.inputs[i] == study.constraints[limit.name].input
                ]
                free.remove(max(named or free, key=lambda i: abs(gains[limit.row, i])))
        reach, found = 2 * _WIDEST * problem.scale, []
        low, high = (
            np.maximum(optima - reach, problem.low),
            np.minimum(optima + reach, problem.high),
        )
        for candidate in [study.today, *study.candidates.values()]:
            rows = [limit.row for limit in active] + (
                problem.rows(candidate.hold) if candidate else free
            )
            target = best.values.copy()
            for name, value in candidate.setpoints.items() if candidate else ():
                target[problem.rows([name])] = value
            lengths = np.maximum(np.linalg.norm(gains[rows], axis=1), 1e-300)
            inverse = np.linalg.pinv(gains[rows] / lengths[:, None], rcond=1e-4) / lengths
            u = optima
            for _ in range(8):
                values = np.hstack([u, self.surrogate.predict(np.hstack([u, d]))])
                u = np.clip(
                    u + 0.6 * (target - values)[:, rows] @ inverse.T * problem.scale, low, high
                )
            found.append(u)
        return found


def _affine(d: Array, u: Array) -> Array:
    middle, spread = d.mean(axis=0), np.where(np.ptp(d, axis=0) > 0, np.ptp(d, axis=0), np.inf)
    slopes = np.linalg.lstsq((d - middle) / spread, u - u.mean(axis=0))[0] / spread[:, None]
    return np.vstack([slopes, u.mean(axis=0) - middle @ slopes])
