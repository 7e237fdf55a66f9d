"""A small nonlinear programme whose constraints give way when they cannot be met."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize, nnls

from selfopt.control.laws.isope.objective import Array, remembering
from selfopt.errors import SelfoptError

# What passing a constraint costs, when the cost and each constraint change by about 1 over the box.
SLACK_PRICE = 300.0
MAX_ITERATIONS = 40
ACTIVE = 1e-5
# SLSQP's statuses for: done, no more descent within rounding, and out of iterations.
USABLE = (0, 8, 9)


def minimise(
    values: Callable[[Array], Array],
    slopes: Callable[[Array], Array],
    start: Array,
    low: Array,
    high: Array,
    curvature: Array,
) -> tuple[Array, Array]:
    """Minimise values(x)[0] within the box, subject to values(x)[1:] ≤ 0.

    Returns x and the constraints' multipliers. If the box holds no feasible point, x is the
    nearest to feasible. `curvature` is the known part of the cost's Hessian diagonal, for scaling.
    """
    values, slopes = remembering(values), remembering(slopes)
    free = high > low
    first = values(start)
    count, constraints = int(free.sum()), len(first) - 1
    if not count:
        return start, np.zeros(constraints)
    size = (high - low)[free]
    scale = np.abs(slopes(start)[:, free]) @ size
    scale[0] = (scale[0] + curvature[free] @ size**2) / count
    scale[scale < 1e-100] = 1.0
    # A constraint too far away to be met is brought to just out of reach, to keep the numbers sane.
    offset = np.concatenate([first[:1], np.maximum(first[1:] - 2 * scale[1:], 0)])

    def point(z: Array) -> Array:
        x = start.copy()
        x[free] += size * z[:count]
        return np.clip(x, low, high)

    def scaled(z: Array) -> Array:
        return np.asarray((values(point(z)) - offset) / scale)

    def jacobian(z: Array) -> Array:
        return np.asarray(slopes(point(z))[:, free] * size / scale[:, None])

    prices = np.full(constraints, SLACK_PRICE)
    within_slack = {
        "type": "ineq",
        "fun": lambda z: z[count:] - scaled(z)[1:],
        "jac": lambda z: np.hstack([-jacobian(z)[1:], np.eye(constraints)]),
    }
    lowest, highest = (low - start)[free] / size, (high - start)[free] / size
    found = minimize(
        lambda z: scaled(z)[0] + prices @ z[count:],
        np.concatenate([np.zeros(count), np.maximum((first - offset) / scale, 0)[1:]]),
        jac=lambda z: np.concatenate([jacobian(z)[0], prices]),
        bounds=[*zip(lowest, highest, strict=True), *[(0, None)] * constraints],
        constraints=[within_slack] if constraints else [],
        method="SLSQP",
        options={"maxiter": MAX_ITERATIONS, "ftol": 1e-6},
    )
    if found.status not in USABLE or not np.isfinite(found.x).all():
        raise SelfoptError(f"the optimiser failed: {found.message}")

    z = found.x
    multipliers = np.zeros(constraints)
    if (active := scaled(z)[1:] > -ACTIVE).any():
        J, unit = jacobian(z), np.eye(count)
        at_low, at_high = z[:count] < lowest + ACTIVE, z[:count] > highest - ACTIVE
        normals = np.vstack([J[1:][active], -unit[at_low], unit[at_high]])
        multipliers[active] = nnls(normals.T, -J[0])[0][: active.sum()]
    return point(z), multipliers * scale[0] / scale[1:]
