"""The matrices that a method works on, for the candidate measurements of a study."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from selfopt.core.kernel import Array
from selfopt.core.notices import Notice, some
from selfopt.design.solve.reference import Reference, Sensitivity, independent
from selfopt.design.solve.resting import Law
from selfopt.design.structure import methods
from selfopt.design.structure.features import without_prices
from selfopt.design.structure.scoring import Policy, SolvedScenarios, in_other_regions
from selfopt.design.study.scenarios import listed, ranges
from selfopt.design.study.schema import Criterion, Method

# An effect below this share of another is taken for none.
_NO_EFFECT = 1e-7


@dataclass(frozen=True)
class LocalModel:
    """Rows are the study's measurements, in its order."""

    method: Method
    criterion: Criterion
    names: list[str]
    Gy: Array
    Juu: Array
    F: Array
    w: Array
    # Where the measurements lie on average at the optimum.
    centre: Array
    # By each disturbance that varies, in units of its magnitude.
    Gyd: Array
    Jud: Array
    disturbances: list[str]
    # Those that move the optimum and no measurement.
    prices: list[str]
    # Rows that neither inputs nor disturbances move.
    constant: list[int]
    input_scale: Array
    # The agent's law for constraints, if it keeps any.
    law: Law | None = field(default=None, kw_only=True)

    @property
    def needed(self) -> int:
        """The fewest measurements that can give a combination."""
        return len(self.Juu)

    @property
    def visible(self) -> list[int]:
        return [k for k, name in enumerate(self.disturbances) if name not in self.prices]

    def controllable(self, subset: Sequence[int]) -> bool:
        return independent(self.Gy[list(subset)] * self.input_scale)

    def policy(self, subset: Sequence[int], method: Method | None = None) -> Policy:
        """Raises `Singular` if the method has no H for these rows."""
        rows = list(subset)
        if not self.controllable(rows):
            raise methods.Singular
        Gy, F, w = self.Gy[rows], self.F[rows], self.w[rows]
        match method or self.method:
            case "nullspace":
                H = methods.nullspace(Gy, F[:, self.visible], w)
            case "extended-nullspace":
                Gyd, Jud = self.Gyd[rows][:, self.visible], self.Jud[:, self.visible]
                H = methods.extended_nullspace(Gy, Gyd, self.Juu, Jud, w)
            case _:
                H = methods.least_loss(Gy, F, w)
        names = [self.names[row] for row in rows]
        return Policy(names, H, H @ self.centre[rows], w, self.Juu, self.law)

    def loss(self, policy: Policy) -> float:
        F = self.F[[self.names.index(name) for name in policy.names]]
        return methods.local_loss(policy.H, self.Juu, F, policy.errors, self.criterion)


def magnitudes(reference: Reference) -> Array:
    """Each disturbance's size: its root-mean-square or, for the worst case, its largest change."""
    study, d = reference.study, reference.d
    low, high = ranges(study)
    if study.design.criterion == "worst":
        sizes = np.maximum(high - d, d - low)
    else:
        sizes = np.sqrt((high - low) ** 2 / 12 + ((high + low) / 2 - d) ** 2)
        if study.scenarios and not study.design.scenarios:
            scenarios = listed(study)
            spread = np.sqrt(scenarios.probability @ (scenarios.d - d) ** 2)
            sizes = np.where(spread > 0, spread, sizes)
    given = np.array([entry.magnitude or 0.0 for entry in study.disturbances.values()])
    return np.asarray(np.where(given > 0, given, sizes))


def build_local_model(
    reference: Reference, fitted: SolvedScenarios | None
) -> tuple[LocalModel, list[str]]:
    """With `fitted`, F comes from its optima (gSOC); otherwise from derivatives. Also warnings."""
    study, problem = reference.study, reference.problem
    names = list(study.measurements)
    rows = problem.rows(names)
    sizes = magnitudes(reference)
    # The setpoint will follow the study's prices, so H need not allow for them.
    varied = [
        k for k in np.flatnonzero(sizes).tolist() if problem.disturbances[k] not in study.prices
    ]
    Gy, Juu = reference.Gy[rows], reference.Juu
    sensitivity = (
        reference.sensitivity(varied) if varied else Sensitivity(reference.Gy[:, :0], Juu[:, :0])
    )
    Gyd, Jud = sensitivity.Gyd[rows] * sizes[varied], sensitivity.Jud * sizes[varied]
    shift = -np.linalg.solve(Juu, Jud)
    F, centre = Gyd + Gy @ shift, reference.values[rows]
    F[np.abs(F) < _NO_EFFECT * np.abs(Gyd)] = 0.0

    scale = problem.scale[reference.free]
    moves_optimum = (np.abs(shift) > 1e-5 * scale[:, None]).any(axis=0)
    rounding = 1e-9 * np.abs(centre)
    unseen = (np.abs(Gyd) <= _NO_EFFECT * np.abs(Gy @ shift) + rounding[:, None]).all(axis=0)
    disturbances = [problem.disturbances[k] for k in varied]
    prices = [disturbances[k] for k in np.flatnonzero(moves_optimum & unseen)]
    warnings: list[str] = [
        price_warning(name, study.design.method, *study.design.compare) for name in prices
    ]
    if fitted:
        optima, d, probability = _same_region(fitted, warnings)
        optima = without_prices(study, optima[:, rows], d, probability)
        F, centre = methods.optimal_variation(optima, probability)

    w = reference.errors[rows]
    movement = np.linalg.norm(np.hstack([Gy * scale, Gyd, F]), axis=1)
    constant = np.flatnonzero(movement <= np.maximum(1e-4 * w, 100 * rounding)).tolist()
    if exact := [names[row] for row in np.flatnonzero(w <= 0) if row not in constant]:
        raise study.fault(
            f"measurements.{exact[0]}",
            "it is zero at the optimum, so relative_error gives no error; add error",
        )
    model = LocalModel(
        method=study.design.method,
        criterion=study.design.criterion,
        names=names,
        Gy=Gy,
        Juu=Juu,
        F=F,
        w=np.where(w > 0, w, 1.0),
        centre=centre,
        Gyd=Gyd,
        Jud=Jud,
        disturbances=disturbances,
        prices=prices,
        constant=constant,
        input_scale=scale,
    )
    return model, warnings


def price_warning(name: str, *methods: Method) -> Notice:
    text = (
        f"{name} acts as a price: near the nominal point it moves the optimum but changes no "
        "measurement, so no combination can see it. List it under [prices], and the agent "
        "follows it."
    )
    if {"nullspace", "extended-nullspace"} & set(methods):
        text += (
            f" Cancelling {name} would force H Gy = 0, a singular gain, so the nullspace covers "
            "only the other disturbances."
        )
    return Notice("unseen_price", text, name)


def _same_region(fitted: SolvedScenarios, warnings: list[str]) -> tuple[Array, Array, Array]:
    """The optima, with their d and probabilities, that have the nominal optimum's active limits."""
    reference, count = fitted.reference, len(fitted.optima)
    warnings += fitted.failure_warnings("design scenarios")
    if others := in_other_regions(fitted):
        warnings.append(
            f"{len(others)} of {count} design scenarios have their optimum on other limits than "
            "the nominal one. Each set of active constraints needs its own design, so H is not "
            f"fitted to them: {some(others)}."
        )
    kept = [
        (best.values, d, probability)
        for best, d, probability in zip(
            fitted.optima, fitted.scenarios.d, fitted.scenarios.probability, strict=True
        )
        if best.values is not None and best.active == reference.active and probability > 0
    ]
    if len(kept) < 2:
        raise reference.study.fault(
            "design.scenarios",
            f"gSOC needs at least two scenarios with the nominal active constraints, and has "
            f"{len(kept)} of {count}. {' '.join(warnings)} Add scenarios or narrow the ranges",
        )
    optima, d, probability = map(np.array, zip(*kept, strict=True))
    return optima, d, probability
