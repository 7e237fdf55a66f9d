"""One H for every set of active limits: its fit, and the search for its measurements."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations
from operator import itemgetter

import numpy as np

from selfopt.core.constraints import Constraint, Limits
from selfopt.core.formula import Formula
from selfopt.core.kernel import Array, Mask
from selfopt.core.notices import Notice, some
from selfopt.design.solve.reference import independent
from selfopt.design.solve.resting import Law, Settle
from selfopt.design.solve.solver import Progress
from selfopt.design.structure.features import Basis, basis, search_form
from selfopt.design.structure.fit import FeatureFit
from selfopt.design.structure.linearised import Linearised
from selfopt.design.structure.local_model import LocalModel
from selfopt.design.structure.methods import Singular
from selfopt.design.structure.ownership import nothing_to_design
from selfopt.design.structure.scoring import Policy, SolvedScenarios, in_other_regions
from selfopt.design.structure.selection import Choice, Selector
from selfopt.design.study.scenarios import generator
from selfopt.design.study.schema import Method, Study

# The part of c across an active limit costs nothing, but it is that limit's shadow price. So it is
# fitted too, with this weight.
_ACROSS = 1e-3
_ROUNDS = 3
# The variances of bias are divided by each of these in turn.
_BOLDNESS = (1.0, 2.0, 4.0)
# Of the inputs' scale: how far from each optimum its paired point lies.
_NEAR = 0.05
# With no more subsets of a size than this, all are tried.
_ENUMERATED = 1500


def law_for(data: Linearised, B: Array) -> Law:
    """The agent's law at rest. Its constraints are yet to be tuned."""
    reference, loops = data.reference, data.ownership.loops
    study, problem = reference.study, reference.problem
    constraints = [
        Constraint(
            name=limit.name,
            side=limit.side,
            value=limit.target,
            gains=(0.0 - limit.sign * row).tolist(),
            kc=1.0,
            ti_seconds=1.0,
            priority=study.constraints[limit.name].priority,
            required=limit in reference.held,
        )
        for limit, row in zip(data.ownership.kept, data.A, strict=False)
    ]
    inputs = [problem.inputs[index] for index in loops.moved]
    bounds = {
        name: (entry.limits[0] + entry.back_off, entry.limits[1] - entry.back_off)
        for name, entry in study.inputs.items()
        if name in inputs
    }
    return Law(Limits(inputs, B, constraints, bounds=bounds), loops, 0 * B, np.zeros(len(B)))


@dataclass(frozen=True)
class ConstrainedModel(LocalModel):
    """`Gy` is the mean gain and `Juu` is B. H comes from `FeatureFit`.

    The features are 1, the setpoints of the inputs that are always on a limit, the candidates,
    and the terms of the prices.
    """

    data: Linearised

    @cached_property
    def resting(self) -> list[int]:
        moved = self.data.ownership.loops.moved
        return [moved.index(limit.row) for limit in self.data.always if limit.row in moved]

    @property
    def needed(self) -> int:
        return len(self.Juu) - len(self.resting)

    def controllable(self, subset: Sequence[int]) -> bool:
        gains = np.delete(self.Gy[list(subset)] * self.input_scale, self.resting, axis=1)
        return len(gains) > 0 and independent(gains)

    @cached_property
    def _rows(self) -> list[int]:
        moved = self.data.ownership.loops.moved
        return [moved[i] for i in self.resting] + self.data.reference.problem.rows(self.names)

    @cached_property
    def fit(self) -> FeatureFit:
        data, rows = self.data, self._rows
        centre = data.probability @ data.values[:, rows]
        weights, targets = self.aims(data.active, data.active)
        optima, near = paired_points(data)
        moved = data.ownership.loops.moved
        prices = self._price_terms([])(data.values[:, :0], data.d)
        others = (1, prices.shape[1])  # the features that no input moves, before and after
        return FeatureFit(
            optimal=np.insert(np.hstack([data.values[:, rows] - centre, prices]), 0, 1.0, axis=1)[
                :, None
            ],
            gain=np.pad(np.tensordot(data.probability, data.gains[:, rows], 1), (others, (0, 0))),
            curvature=data.B,
            probability=data.probability,
            weights=weights,
            targets=targets,
            noise=np.diag(np.pad(np.append(np.zeros(len(self.resting)), self.w**2), others)),
            paired=(np.pad((near - optima)[:, rows], ((0, 0), others)), (near - optima)[:, moved]),
        )

    def _price_terms(self, subset: Sequence[int]) -> Basis:
        study = self.data.reference.study
        return basis(study, search_form(study, len(self.data.d)), self.centre[list(subset)])

    def aims(self, active: Mask, priced: Mask) -> tuple[Array, Array]:
        """Each scenario's weight and target, if the law holds these limits there."""
        data = self.data
        sets, places = np.unique(active, axis=0, return_inverse=True)
        P = np.array([data.along(each) for each in sets])[places.ravel()]
        targets = -(data.prices * priced) @ data.A @ np.linalg.inv(data.B)
        return P + _ACROSS * (data.B - P), np.asarray(targets, dtype=float)

    def features(self, subset: Iterable[int]) -> list[int]:
        first = 1 + len(self.resting)
        prices = range(first + len(self.names), len(self.fit.gain))
        return [*range(first), *(first + row for row in subset), *prices]

    def policy(self, subset: Sequence[int], method: Method | None = None) -> Policy:
        if not self.controllable(subset):
            raise Singular
        features, terms = self.features(subset), self._price_terms(subset)
        return self.best(
            self.fit, lambda fit: self.as_policy(subset, fit.solve(features)[0], terms)
        )

    def best(self, fit: FeatureFit, solve: Callable[[FeatureFit], Policy]) -> Policy:
        """The fit with which the law loses least.

        The fit takes each active limit to be held, but a c that bias makes timid may not get there.
        So it is made again without the limits that the law lets go of, and heeding bias less.
        """
        found, first = [], fit
        for boldness in _BOLDNESS:
            active = self.data.active
            fit = first if first.noise is None else replace(first, noise=first.noise / boldness)
            for _ in range(_ROUNDS):
                policy = solve(fit)
                losses, holding = self._at_rest(policy)
                found.append((self._total(policy, losses), policy))
                if holding[active].all():
                    break
                active = active & holding
                weights, targets = self.aims(active, active)
                fit = replace(fit, weights=weights, targets=targets)
            if first.noise is None or min(found, key=itemgetter(0)) is found[0]:
                break
        return min(found, key=itemgetter(0))[1]

    @cached_property
    def _law(self) -> Law:
        return self.law or law_for(self.data, self.data.B)

    @cached_property
    def _mean_weight(self) -> Array:
        data = self.data
        return np.tensordot(data.probability, self.aims(data.active, data.active)[0], 1)

    def as_policy(self, subset: Sequence[int], W: Array, terms: Basis) -> Policy:
        """`W` has a column for 1, each resting setpoint, each of `subset`, and each of `terms`."""
        rows, first = list(subset), 1 + len(self.resting)
        W, beyond = np.hsplit(W, [first + len(rows)])
        resting, at = np.zeros_like(self.Juu), np.zeros(len(self.Juu))
        resting[:, self.resting] = W[:, 1:first]
        at[self.resting] = self.data.values[-1, self._rows[: first - 1]]
        H, law = W[:, first:], replace(self._law, resting=resting, at=at)
        setpoint = H @ self.centre[rows] - W[:, 0]
        names = [self.names[row] for row in rows]
        return Policy(names, H, setpoint, self.w[rows], self._mean_weight, law, terms.terms(beyond))

    def _at_rest(self, policy: Policy) -> tuple[Array, Mask]:
        """On each scenario's linear model: the loss, and the limits that the law holds."""
        data, limits = self.data, self._law.limits
        problem, moved = data.reference.problem, data.ownership.loops.moved
        formula = Formula(policy.H, policy.setpoint, policy.terms)
        prices = data.d[:, [problem.disturbances.index(name) for name in formula.prices]]
        c = formula(data.values[:, problem.rows(policy.names)], prices)
        bounds, count = (problem.low[moved], problem.high[moved]), len(limits.constraints)
        delta = np.array(
            [
                limits.step(c[k], data.excess[k, :count], data.values[k, moved], *bounds).delta
                for k in range(len(c))
            ]
        )
        eased = -delta @ data.A.T
        losses = (delta @ data.B * delta).sum(axis=1) / 2 + (data.prices * eased).sum(axis=1)
        return losses, eased < 1e-6 * np.linalg.norm(data.A * data.scale, axis=1)

    def loss(self, policy: Policy) -> float:
        return self._total(policy, self._at_rest(policy)[0])

    def _total(self, policy: Policy, losses: Array) -> float:
        share = self.data.probability
        bias = policy.bias_losses.sum()
        return float((share @ losses if self.criterion == "average" else losses.max()) + bias)


def paired_points(data: Linearised) -> tuple[Array, Array]:
    """The quantities at optima, and at a point near each in the same scenario."""
    reference, loops = data.reference, data.ownership.loops
    draws = generator(reference.study, "paired").normal(0, _NEAR, (len(data.d), len(data.scale)))
    u = data.values[:, : reference.count] + draws * data.scale @ loops.follow.T
    tasks = [Settle(d, point, loops) for d, point in zip(data.d, u, strict=True)]
    points = reference.solver.solve("Solving beside the optima", tasks)
    good = [k for k, point in enumerate(points) if point.values is not None]
    return data.values[good], np.reshape([points[k].values for k in good], data.values[good].shape)


def constrained_model(data: Linearised) -> ConstrainedModel:
    reference = data.reference
    study, names = reference.study, list(reference.study.measurements)
    rows = reference.problem.rows(names)
    centre, w = data.probability @ data.values[:, rows], reference.errors[rows]
    Gy, F = (
        np.tensordot(data.probability, data.gains[:, rows], 1),
        (data.values[:, rows] - centre).T,
    )
    movement = np.linalg.norm(np.hstack([Gy * data.scale, F / math.sqrt(len(data.d))]), axis=1)
    constant = np.flatnonzero(movement <= np.maximum(1e-4 * w, 1e-7 * np.abs(centre))).tolist()
    if exact := [names[row] for row in np.flatnonzero(w <= 0) if row not in constant]:
        raise study.fault(
            f"measurements.{exact[0]}",
            "it is zero at the optimum, so relative_error gives no error; add error",
        )
    varied = np.flatnonzero(np.ptp(data.d, axis=0))
    return ConstrainedModel(
        method="gsoc",
        criterion=study.design.criterion,
        names=names,
        Gy=Gy,
        Juu=data.B,
        F=F,
        w=np.where(w > 0, w, 1.0),
        centre=centre,
        Gyd=np.zeros((len(names), 0)),
        Jud=np.zeros((len(data.B), 0)),
        disturbances=[reference.problem.disturbances[k] for k in varied],
        prices=[],
        constant=constant,
        input_scale=data.scale,
        data=data,
    )


def fit_warnings(data: Linearised, fitted: SolvedScenarios) -> list[str]:
    study, warnings = data.reference.study, fitted.failure_warnings("design scenarios")
    if others := in_other_regions(fitted, data.ownership):
        warnings.append(
            f"{len(others)} of {len(fitted.optima)} design scenarios differ from the nominal one "
            f"in a limit that is left to the plant, so H is not fitted to them: {some(others)}."
        )
    if len(data.d) < 3:
        raise study.fault(
            "design.scenarios",
            f"the fit needs at least two scenarios that the agent can follow, and has "
            f"{len(data.d) - 1}. {' '.join(warnings)} Add scenarios or narrow the ranges",
        )
    if study.design.method != "gsoc":
        text = (
            f"The {study.design.method} method cannot serve a nominal optimum that lies on limits "
            "which the agent keeps, so H is fitted to the scenarios, as by gsoc."
        )
        warnings.append(Notice("method_replaced", text))
    return warnings


class ConstrainedSelector(Selector):
    """The loss depends on which limits are active, so the exact search's bounds do not hold.

    It tries every subset where they are few. Otherwise it drops the least useful measurement until
    the size is reached, and then exchanges one at a time while that helps.
    """

    model: ConstrainedModel

    def __init__(self, study: Study, model: ConstrainedModel, progress: Progress) -> None:
        # A constraint that is always active is read anyway, and c needs it to see across it.
        settings = study.design
        chosen = settings.subset or study.members(settings.force)
        known = {*chosen, *study.members(settings.exclude)}
        extra = [x.name for x in model.data.always if x.name in study.constraints.keys() - known]
        changes = (
            {"subset": chosen + extra, "size": None}
            if settings.subset
            else {"force": chosen + extra, "size": settings.size and settings.size + len(extra)}
        )
        study = study.model_copy(update={"design": settings.model_copy(update=changes)})
        if not model.needed:
            raise nothing_to_design(model.data.reference, model.data.always)
        self._objective = cache(self._least)
        super().__init__(study, model, progress)

    def _least(self, subset: frozenset[int]) -> float:
        with suppress(Singular):
            return self.model.fit.solve(self.model.features(sorted(subset)))[1]
        return math.inf

    def _search(self, stage: str, pool: list[int], sizes: list[int], best: int) -> list[Choice]:
        forced = frozenset(self.forced) & set(pool)
        others, current = [row for row in pool if row not in forced], frozenset(pool)
        end, found = time.monotonic() + self.settings.time_limit, list[Choice]()
        sizes = [size for size in sizes if size >= max(len(forced), 1)]
        for done, size in enumerate(sorted(sizes, reverse=True), start=1):
            proven = math.comb(len(others), size - len(forced)) <= _ENUMERATED
            if proven:
                tried = [forced.union(more) for more in combinations(others, size - len(forced))]
            else:
                while len(current) > size:
                    fewer = [current - {row} for row in sorted(current - forced)]
                    current = min(fewer, key=self._objective)
                tried = [current]
                while time.monotonic() < end:
                    out, spare = sorted(current - forced), sorted(set(pool) - current)
                    tried = [current, *(current - {a} | {b} for a in out for b in spare)]
                    if (better := min(tried, key=self._objective)) == current:
                        break
                    current = better
            finalists = sorted(tried, key=self._objective)[: best + 2 * (len(sizes) == 1)]
            found[:0] = self._choices([(sorted(rows), proven) for rows in finalists])[:best]
            if stage:
                self._progress(stage, done, len(sizes))
        return found
