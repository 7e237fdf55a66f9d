"""The small quadratic programme by which the agent keeps its limits. It needs only numpy.

    δ = argmin ½ (δ + c)ᵀ B (δ + c)    subject to    g + A δ ≤ 0,    low ≤ δ ≤ high

With B = L Lᵀ and x = Lᵀ (δ + c) this is a least-distance problem, which the dual active-set method
of Goldfarb and Idnani (1983) solves in a few steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from selfopt.core.kernel import Array

# Of the problem's own size: a smaller violation is rounding.
_ROUNDING = 1e-10
# The squared sine of an angle below which a row repeats those that bind already.
_PARALLEL = 1e-11
# A constraint is given up if it yields less than about this for each unit that the inputs move.
_WEAKEST = 1e-3
_STEPS_A_ROW = 5


class Step(NamedTuple):
    delta: Array
    # For each constraint: how fast the objective would fall if its g were lower.
    multipliers: Array
    # For each constraint: what is left of g + A δ because they cannot all be met. Otherwise zero.
    excess: Array


class Programme:
    """B is inputs × inputs and positive definite, and A is constraints × inputs.

    The bounds on δ always hold. If the constraints cannot all be met within them, those of the
    lowest `priorities` number are met first, and equals share the shortfall.

    >>> one = np.ones(1)
    >>> Programme(np.eye(1), np.eye(1)).solve(-3 * one, -2 * one, -9 * one, 9 * one).delta
    array([2.])
    """

    def __init__(self, B: Array, A: Array, priorities: Sequence[float] | None = None) -> None:
        self.B, self.A = B, A
        size = np.sqrt(np.diag(B))  # the inputs' units would otherwise decide the rounding
        self._to_x = np.linalg.cholesky(B / np.outer(size, size)).T * size
        self._to_delta = np.linalg.inv(self._to_x)
        self._rows = np.vstack([A, np.eye(len(B)), -np.eye(len(B))])
        normals = self._rows @ self._to_delta
        lengths = np.linalg.norm(normals, axis=1)
        self._lengths = np.where(lengths > 0, lengths, 1.0)
        self._inert = lengths[: len(A)] == 0
        self._normals = normals / self._lengths[:, None]
        ranks = np.ones(len(A)) if priorities is None else np.array(priorities)
        self._levels = [np.flatnonzero(ranks == rank) for rank in np.unique(ranks)]

    def solve(self, c: Array, g: Array, low: Array, high: Array) -> Step:
        """Always ends within a fixed number of steps. A bound may be infinite."""
        count, room = len(g), np.concatenate([-g, high, -low])
        if (self._rows @ c + room >= 0).all():
            return Step(-c, np.zeros(count), np.zeros(count))
        # No move helps a constraint without gains. Its units must not set the tolerances.
        beyond = np.where(self._inert, np.maximum(g, 0.0), 0.0)
        room[:count][self._inert] = 0.0
        room, centre = room / self._lengths, self._to_x @ c
        shift, eased = self._normals @ centre, room
        found = _least_distance(self._normals, room + shift)
        size = np.abs(centre).max()
        if found is None:
            eased, nearest = self._eased(room, self._to_x @ np.clip(0.0, low, high))
            # The rows now meet in a sliver, which rounding must not close.
            size = np.abs(np.concatenate([centre, nearest, eased[:count] - room[:count]])).max()
            found = _least_distance(self._normals, eased + shift + 10 * _ROUNDING * size)
            found = found or (nearest + centre, np.zeros(len(room)))
        x, multipliers = found
        # An input that is on a bound but for rounding is put exactly there.
        left = (room + shift - self._normals @ x)[count:].reshape(2, -1)
        at_high, at_low = left <= 100 * _ROUNDING * max(size, np.abs(x).max())
        delta = np.clip(self._to_delta @ (x - centre), low, high)
        delta = np.where(at_high ^ at_low, np.where(at_high, high, low), delta)
        excess = beyond + (eased[:count] - room[:count]) * self._lengths[:count]
        return Step(delta, (multipliers / self._lengths)[:count], excess)

    def _eased(self, room: Array, x: Array) -> tuple[Array, Array]:
        """The least room with which every row can be met, and a point that meets them."""
        room, inputs = room.copy(), len(x)
        kept = np.arange(len(self.A), len(room))
        for level in self._levels:
            rows = np.concatenate([kept, level])
            found = _least_distance(self._normals[rows], room[rows])
            if found is None:
                # Each row of this level gets a variable of its own, which is dear to use.
                give = np.vstack([np.zeros((len(kept), len(level))), -np.eye(len(level))])
                found = _least_distance(
                    np.hstack([self._normals[rows], _WEAKEST * give]), room[rows]
                )
                x = found[0][:inputs] if found else x
                room[level] = np.maximum(room[level], self._normals[level] @ x)
            else:
                x = found[0]
            kept = rows
        return room, x


def _least_distance(N: Array, h: Array) -> tuple[Array, Array] | None:
    """The shortest x with N x ≤ h, and the multipliers; None if there is no such x."""
    x, multipliers = np.zeros(N.shape[1]), np.zeros(len(h))
    tolerance = _ROUNDING * max(-h.min(), 0.0)
    # The pseudo-inverse of the rows that bind, transposed. Every other row of it is zero.
    inverse = np.zeros_like(N)
    active: list[int] = []
    entering = None
    for _ in range(_STEPS_A_ROW * len(h)):
        if entering is None:
            violation = N.dot(x) - h
            violation[active] = 0.0
            entering = int(violation.argmax())
            if not violation[entering] > tolerance:
                return x, multipliers
        normal = N[entering]
        shares = inverse.dot(normal)
        direction = normal - shares.dot(N)
        leaving, partial = 0, np.inf
        for row in active:
            if shares[row] > _ROUNDING and multipliers[row] < partial * shares[row]:
                leaving, partial = row, multipliers[row] / shares[row]
        length = direction.dot(direction)
        independent = length > _PARALLEL and len(active) < len(x)
        full = (normal.dot(x) - h[entering]) / length if independent else np.inf
        if (step := min(full, partial)) == np.inf:
            return None
        if independent:
            x = x - step * direction
        shares[entering] = -1.0
        multipliers -= step * shares
        if full <= partial:
            inverse -= shares[:, None] * (direction / length)
            active.append(entering)
            entering = None
        else:
            gone = inverse[leaving]
            inverse = inverse - inverse.dot(gone)[:, None] * (gone / gone.dot(gone))
            inverse[leaving] = multipliers[leaving] = 0.0
            active.remove(leaving)
    return None
