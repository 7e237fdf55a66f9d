"""What the agent's supervision needs, from the steady states that the design has solved anyway."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from selfopt.core.design import Design
from selfopt.core.kernel import Array
from selfopt.core.supervision import Known, Supervision, term_count, terms
from selfopt.design.solve.afar import Afar, FromAfar
from selfopt.design.solve.holding import Evaluate
from selfopt.design.solve.solver import Solver
from selfopt.design.study.schema import Study

# Of the predicted saving: the swings' loss at which the economic loop runs at half its speed.
_RESTLESS_SHARE = 0.07
# How closely a loop follows its setpoint, as a share of the setpoint's spread.
_SETPOINT_ERROR = 0.02
# These bound the size of design.json, and the agent's work in a cycle.
_MOST_SENSORS, _MOST_TERMS, _MOST_MISFITS = 60, 130, 8
_FOLDS, _RIDGE, _DIGITS = 5, 1e-6, 7


def supervise(design: Design, solver: Solver) -> Supervision | None:
    """From all that `solver` has solved. It makes no call of the model."""
    problem = solver.problem
    rows = [
        np.concatenate([task.d, point.values])
        for task, point in solver.solved
        if not isinstance(task, Afar | FromAfar)
        # A plain evaluation does not keep the limits that the plant's own loops hold.
        if point.values is not None and not (design.held and isinstance(task, Evaluate))
    ]
    names = [*problem.disturbances, *problem.quantities]
    return supervision_for(design, solver.study, dict(zip(names, np.array(rows).T, strict=True)))


def supervision_for(
    design: Design, study: Study, solved: Mapping[str, Array]
) -> Supervision | None:
    """`solved` has each input, disturbance and output in every solved steady state.

    Returns None if they are too few to learn from.
    """
    inputs = design.all_inputs
    causes = [name for name in study.disturbances if name not in study.prices]
    moving = [name for name in (*inputs, *causes) if np.ptp(solved[name]) > 0]
    disturbances = [solved[name] for name in moving if name not in inputs]
    if not disturbances:
        return None
    scenario = np.unique(np.array(disturbances).T, axis=0, return_inverse=True)[1].ravel()
    if scenario.max() + 1 < max(_FOLDS, len(moving) + 2):
        return None
    x = np.array([solved[name] for name in moving]).T
    x = 2 * (x - x.min(axis=0)) / np.ptp(x, axis=0) - 1

    sensors = _sensors(design, study, solved)
    errors = [_error(study, name, solved[name]) for name in sensors]
    errors += [(_SETPOINT_ERROR * (float(np.ptp(solved[name])) or 1.0), 0.0) for name in inputs]
    y = np.array([solved[name] for name in (*sensors, *inputs)]).T
    size = np.array([max(a, b * mean) for (a, b), mean in zip(errors, abs(y).mean(0), strict=True)])
    degree, fit, misfit = _surrogate(x, y / size, scenario % _FOLDS)
    known = [
        Known(
            low=_rounded(y[:, k].min()),
            high=_rounded(y[:, k].max()),
            error=_rounded(error),
            relative_error=relative,
            fit=[_rounded(a) for a in fit[:, k] * size[k]],
            misfit=[_rounded(a) for a in misfit[k] * size[k]],
        )
        for k, (error, relative) in enumerate(errors)
    ]
    optimum = _optimum(design, solved)
    return Supervision(
        variables=moving,
        degree=degree,
        reach=[list(map(_rounded, row)) for row in _reach(x, len(moving) - len(disturbances))],
        measurements=dict(zip(sensors, known, strict=False)),
        setpoints=dict(zip(inputs, known[len(sensors) :], strict=True)),
        optimum=optimum,
        restless_loss=_rounded(_RESTLESS_SHARE * _at_stake(design, optimum)),
        settling_seconds=study.tuning.horizon,
    )


def _sensors(design: Design, study: Study, solved: Mapping[str, Array]) -> list[str]:
    """Those in use, then those of the fallbacks, then the spare ones that move the most."""
    spares = [
        x for own in design.by_region if own for spare in own.fallbacks for x in spare.measurements
    ]
    movement = {
        name: float(np.ptp(solved[name])) / _error(study, name, solved[name])[0]
        for name in study.measurements
    }
    ranked = [*design.all_measurements, *spares, *sorted(movement, key=lambda x: -movement[x])]
    kept = [name for name in dict.fromkeys(ranked) if name in movement][:_MOST_SENSORS]
    return [name for name in study.measurements if name in kept]


def _error(study: Study, name: str, values: Array) -> tuple[float, float]:
    """A relative error alone would vanish at zero, so it gets a floor."""
    entry = study.measurements[name]
    relative = entry.relative_error or 0.0
    return max(entry.error or 0.0, 0.1 * relative * float(abs(values).mean()), 1e-12), relative


def _surrogate(x: Array, y: Array, fold: NDArray[np.intp]) -> tuple[int, Array, Array]:
    """The degree that predicts unseen scenarios best, its coefficients, and its errors' factors."""
    best: tuple[float, int, Array] | None = None
    for degree in range(1, 5):
        if degree > 1 and term_count(x.shape[1], degree) > min(_MOST_TERMS, len(x) / 3):
            break
        A, missed = terms(x, degree), np.empty_like(y)
        for k in range(_FOLDS):
            missed[fold == k] = y[fold == k] - A[fold == k] @ _fit(A[fold != k], y[fold != k])
        # A sensor's own error is 1 here, and a misfit well below that gains nothing.
        score = float(np.log1p((missed**2).mean(axis=0)).sum())
        if best is None or score < 0.9 * best[0] - 0.1:
            best = score, degree, missed
    assert best is not None
    _, degree, missed = best
    # Twice the root mean square, as the errors of a polynomial have long tails.
    _, sizes, directions = np.linalg.svd(2 * missed / np.sqrt(len(x)), full_matrices=False)
    kept = min(int((sizes > 0.5).sum()), _MOST_MISFITS)
    factors = directions[:kept].T * sizes[:kept]
    # An SVD leaves each sign open, and the same study must give the same file.
    factors *= np.sign(factors[abs(factors).argmax(axis=0), range(kept)]) if kept else 1.0
    return degree, _fit(terms(x, degree), y), factors


def _reach(x: Array, inputs: int) -> Array:
    """Whitens what the disturbances leave unexplained of the first `inputs` variables."""
    points = terms(x, 1)
    causes = [0, *range(1 + inputs, points.shape[1])]
    left = np.eye(points.shape[1])[1 : 1 + inputs]
    left[:, causes] = -np.linalg.lstsq(points[:, causes], x[:, :inputs], rcond=None)[0].T
    off = points @ left.T
    spread = np.linalg.cholesky(off.T @ off / len(x) + _RIDGE * np.eye(inputs))
    reach = np.linalg.solve(spread, left)
    return np.asarray(reach / (np.linalg.norm(points @ reach.T, axis=1).max() or 1.0))


def _fit(A: Array, y: Array) -> Array:
    """Least squares. The ridge keeps terms that the points do not settle near zero."""
    mean = y.mean(axis=0)
    fit = np.linalg.solve(A.T @ A + _RIDGE * len(A) * np.eye(A.shape[1]), A.T @ (y - mean))
    fit[0] += mean
    return np.asarray(fit)


def _optimum(design: Design, solved: Mapping[str, Array]) -> dict[str, tuple[float, float]]:
    found = {name: solved[name] for name in design.all_inputs}
    # With limits, the agent judges the optimum within them, which the solved inputs span.
    if not (design.keeps_limits or design.regions):
        y = np.array([solved[name] for name in design.measurements]).T
        prices = np.array([solved[name] for name in design.formula.prices]).reshape(-1, len(y)).T
        for name, c in zip(design.inputs, design.formula(y, prices).T, strict=True):
            found[name] = np.append(solved[name], solved[name] - c)
    return {name: (_rounded(z.min()), _rounded(z.max())) for name, z in found.items()}


def _at_stake(design: Design, optimum: Mapping[str, tuple[float, float]]) -> float:
    """The predicted saving or, where there is none, what fixed setpoints would lose."""
    if (saving := design.prediction.saving) and saving > 0:
        return saving
    spread = np.array([np.ptp(optimum[name]) for name in design.inputs])
    return float(np.diag(design.Juu or np.eye(len(spread))) @ spread**2 / 24) or 1.0


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")
