"""The equations, compiled: the steady state, and one step of the column in time.

Components are A, B and C, in that order. Stages count from the reboiler (0) to the total
condenser. Flows are mol/s. The kernels share this file because numba's cache watches only one.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit
from numpy.typing import NDArray

Array = NDArray[np.float64]
_Kernel = TypeVar("_Kernel", bound=Callable[..., Any])

STAGES, FEED_STAGE = 30, 14
VOLATILITY = np.array([0.7, 0.6, 1.0])
BOILING_POINTS = np.array([370.0, 400.0, 340.0])  # K

_SOLVED = 1e-10
_LONGEST_NEWTON_STEP = 2.0  # in the logarithm of a split
# Guesses of how many stages the column is worth at total reflux, tried in turn.
_SHARPNESS = (8.0, 2.0, 20.0)


def _compiled(function: _Kernel) -> _Kernel:
    # With NumPy's error model, a diverging Newton step gives NaN instead of raising.
    return cast(_Kernel, njit(cache=True, error_model="numpy")(function))


@_compiled
def rate_constants(T: float) -> tuple[float, float]:
    """Of A → B and A → 2C, in 1/s."""
    return 1e5 * math.exp(-6e4 / (8.314 * T)), 5e6 * math.exp(-8e4 / (8.314 * T))


@_compiled
def steady_profile(T: float, M: float, R: float, P: float, L: float, F0: float) -> Array:
    """Liquid fractions on each stage and, in one more row, in the reactor. NaN if there are none.

    The unknowns are log(distillate / bottoms) of each component. Any values of these give positive
    fractions, which shuts out the false roots that the balances have.
    """
    k1, k2 = rate_constants(T)
    case = (k1 * M, k2 * M, R, P, L, F0)
    x = np.empty((STAGES + 1, 3))
    for sharpness in _SHARPNESS:
        if _newton(_first_splits(sharpness, case, x), case, x):
            return x
    x[:] = np.nan
    return x


# k1 M, k2 M, R, P, L and F0.
_Case = tuple[float, float, float, float, float, float]


@_compiled
def _first_splits(sharpness: float, case: _Case, x: Array) -> Array:
    """Fenske's splits, shifted by bisection until they give about the right distillate."""
    shape = sharpness * np.log(VOLATILITY)
    low, high = -30.0, 40.0
    for _ in range(10):
        shift = (low + high) / 2
        if _close_recycle(shape + shift, case, x)[1] > case[2] + case[3]:
            high = shift
        else:
            low = shift
    return np.asarray(shape + (low + high) / 2)


@_compiled
def _newton(splits: Array, case: _Case, x: Array) -> bool:
    residual, slopes = _mismatch(splits, case, x), np.empty((3, 3))
    for _ in range(60):
        for c in range(3):
            nudged = splits.copy()
            nudged[c] += 1e-6
            slopes[c] = (_mismatch(nudged, case, x) - residual) / 1e-6
        step = -_solve_3_by_3(slopes, residual)
        size = np.abs(step).max()
        if not size < np.inf:
            return False
        if np.abs(residual).max() < _SOLVED:
            # One more step reaches rounding, which the design tools' second differences need.
            return bool(np.abs(_mismatch(splits + step, case, x)).max() < _SOLVED)
        step *= min(1.0, _LONGEST_NEWTON_STEP / size)
        for _ in range(12):
            trial = _mismatch(splits + step, case, x)
            if (trial**2).sum() < (residual**2).sum():
                break
            step /= 2
        splits, residual = splits + step, trial
    return False


@_compiled
def _solve_3_by_3(columns: Array, right: Array) -> Array:
    """Cramer's rule. LAPACK's overhead would be most of the model's time."""
    a, b, c = columns[0], columns[1], columns[2]
    volumes = np.array([_volume(right, b, c), _volume(a, right, c), _volume(a, b, right)])
    return np.asarray(volumes / _volume(a, b, c))


@_compiled
def _volume(a: Array, b: Array, c: Array) -> float:
    return float(
        a[0] * (b[1] * c[2] - b[2] * c[1])
        + a[1] * (b[2] * c[0] - b[0] * c[2])
        + a[2] * (b[0] * c[1] - b[1] * c[0])
    )


@_compiled
def _close_recycle(splits: Array, case: _Case, x: Array) -> tuple[float, float]:
    """Fills in the reactor's and both products' fractions. Returns the bottoms and distillate."""
    k1M, k2M, R, P, _, F0 = case
    bottom, top, reactor = x[0], x[STAGES - 1], x[STAGES]
    for c in range(3):
        bottom[c] = 1 / (1 + math.exp(splits[c]))
        top[c] = bottom[c] * math.exp(splits[c])
        reactor[c] = bottom[c] + top[c] * P / (R + P)  # the share that does not come back
    a, b = reactor[0] * k2M, reactor[0] * (F0 + R) + k1M + k2M
    zA = 2 * F0 / (b + math.sqrt(b * b + 4 * a * F0))
    reactor[0] = zA * (F0 + R + k2M * zA)
    reactor[1] = k1M * zA / reactor[1]
    reactor[2] = 2 * k2M * zA / reactor[2]
    for c in range(3):
        bottom[c] *= reactor[c]
        top[c] *= reactor[c]
    _normalise(reactor)
    return _normalise(bottom), _normalise(top)


@_compiled
def _mismatch(splits: Array, case: _Case, x: Array) -> Array:
    """Steps from both ends to the feed stage. Zero when they meet and the distillate is R + P."""
    B, D = _close_recycle(splits, case, x)
    L, V = case[4], case[4] + D
    from_above = x[STAGES - 1].copy()
    for stage in range(STAGES - 2, FEED_STAGE - 1, -1):
        for c in range(3):
            from_above[c] = (L * from_above[c] + D * x[STAGES - 1, c]) / VOLATILITY[c]
        _normalise(from_above)
        x[stage] = from_above
    for stage in range(FEED_STAGE):
        mean = _mean_volatility(x[stage])
        for c in range(3):
            x[stage + 1, c] = (V * VOLATILITY[c] * x[stage, c] / mean + B * x[0, c]) / (V + B)
    ratio = x[FEED_STAGE] / from_above
    should_be_one = np.array([ratio[0] / ratio[1], ratio[2] / ratio[1], D / (case[2] + case[3])])
    return np.asarray(np.log(should_be_one))


@_compiled
def _normalise(amounts: Array) -> float:
    total = float(amounts[0] + amounts[1] + amounts[2])
    for c in range(3):
        amounts[c] /= total
    return total


@_compiled
def _mean_volatility(x: Array) -> float:
    return float(VOLATILITY[0] * x[0] + VOLATILITY[1] * x[1] + VOLATILITY[2] * x[2])


@_compiled
def step_column(x: Array, holdup: Array, F: float, L: float, D: float, seconds: float) -> None:
    """Moves the stages of `x` on by implicit Euler, with the reactor's row as the feed.

    A tray's own time constant falls below a second at high boil-up, so the step must be implicit.
    With the equilibrium ratios frozen, each component's balances are tridiagonal.
    """
    V, before = L + D, x.copy()
    rising, upper, right = np.empty(STAGES), np.empty(STAGES), np.empty(STAGES)
    for _ in range(4):
        for stage in range(STAGES - 1):
            rising[stage] = V / _mean_volatility(x[stage])
        for c in range(3):
            for stage in range(STAGES):
                storage = holdup[stage] / seconds
                falling_in = 0.0 if stage == STAGES - 1 else L + F * (stage < FEED_STAGE)
                if stage == STAGES - 1:
                    leaving = V
                else:
                    liquid = F - D if stage == 0 else L + F * (stage <= FEED_STAGE)
                    leaving = liquid + rising[stage] * VOLATILITY[c]
                pivot = storage + leaving
                source = storage * before[stage, c] + F * x[STAGES, c] * (stage == FEED_STAGE)
                if stage > 0:
                    from_below = rising[stage - 1] * VOLATILITY[c]
                    pivot -= from_below * upper[stage - 1]
                    source += from_below * right[stage - 1]
                upper[stage], right[stage] = falling_in / pivot, source / pivot
            x[STAGES - 1, c] = right[STAGES - 1]
            for stage in range(STAGES - 2, -1, -1):
                x[stage, c] = right[stage] + upper[stage] * x[stage + 1, c]
        for stage in range(STAGES):
            _normalise(x[stage])
