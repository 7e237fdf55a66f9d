"""The control law's arithmetic. The agent, scoring, tuning and the start-up check all call it."""

from typing import overload

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]


def controlled_variables(H: Array, y: Array, setpoint: Array | float = 0.0) -> Array:
    """c = H y − setpoint. `y` is one vector of measurements, or has one in each row."""
    return np.asarray((H @ y if y.ndim == 1 else y @ H.T) - setpoint)


@overload
def pi_move(kc: float, ti: float, c: float, change: float, elapsed: float) -> float: ...
@overload
def pi_move(
    kc: Array | float, ti: Array | float, c: Array, change: Array, elapsed: float
) -> Array: ...
def pi_move(
    kc: Array | float, ti: Array | float, c: Array | float, change: Array | float, elapsed: float
) -> Array | float:
    """The velocity PI's move, Δu = −kc (Δc + c Δt/ti). `change` is Δc: zero after a pause."""
    return -kc * (change + c * elapsed / ti)


def within_limits(
    Juu: Array | None, c: Array, change: Array, u: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """The c and Δc on which the PI acts while some inputs `u` rest on their limits."""
    if Juu is None:
        return c, change
    at_low, at_high = on_limits(u, low, high)
    if not (at_low.any() or at_high.any()):
        return c, change
    P = loss_projection(Juu, c, at_low, at_high)
    return P @ c, P @ change


def on_limits(u: Array, low: Array, high: Array) -> tuple[Mask, Mask]:
    """Which inputs cannot fall, and which cannot rise."""
    # Rounding to a Float can leave a limited setpoint just short of its limit.
    near, fixed = 2.0**-22 * np.abs(u), low == high
    return fixed | (u <= low + near), fixed | (u >= high - near)


def free_projection(Juu: Array, free: Mask) -> Array:
    """The matrix P for which δ = −P c minimises ½ (c + δ)ᵀ Juu (c + δ) by the `free` inputs."""
    P = np.zeros_like(Juu)
    P[free] = np.linalg.solve(Juu[np.ix_(free, free)], Juu[free])
    return P


def loss_projection(Juu: Array, c: Array, at_low: Mask, at_high: Mask) -> Array:
    """`free_projection`, for the inputs that their limits leave free.

    An input at its low limit may only rise, one at its high limit only fall, and one at both is
    stuck. The rest then aim at the best point that is left, which is not c = 0.
    """
    stuck = at_low & at_high
    held = at_low | at_high
    # Least-index pivoting ends after finitely many swaps when Juu is positive definite.
    for _ in range(10 * len(c) + 10):
        P = free_projection(Juu, ~held)
        delta = -P @ c
        # Where each input is heading: by its move if it is free, downhill if it is held.
        heading = np.where(held, -Juu @ (c + delta), delta)
        outward = (at_low & (heading < 0)) | (at_high & (heading > 0))
        wrong = np.where(held, ~outward & (heading != 0) & ~stuck, outward)
        if not wrong.any():
            break
        held[np.argmax(wrong)] ^= True
    return P
