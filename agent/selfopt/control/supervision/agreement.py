"""Do the readings fit any steady state of the design's model, and if not, who is at fault?

This is data reconciliation with a test for gross errors. The disturbances are estimated from all
the readings. What is left over, for each reading, is measured in its own standard deviations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from selfopt.core.kernel import Array, Mask
from selfopt.core.supervision import Known, Supervision, terms

# In standard deviations: a reading disagrees, and agrees again.
DISAGREES, AGREES = 4.5, 3.0
# What is left after a gross error is explained if it is below this share of that error.
_LEFT_OVER = 0.15
# The scaled variables' standard deviation before any reading: usually, and when a sensor is in
# doubt. With the second, one reading alone cannot put a disturbance far outside its range.
_LOOSE, _STRICT = 1.0, 0.3
_FARTHEST = 2.5
_STEP = 1e-4


class Verdict(NamedTuple):
    # The estimate of the surrogate's variables.
    x: Array
    # The largest disagreement among the trusted readings.
    size: float
    # The readings that may explain it. Empty if all agree, or if no one or two of them do.
    suspects: frozenset[int]
    # How far each distrusted reading is from what the others say.
    apart: dict[int, float]
    # Of each trusted reading that disagrees, in its own unit. The error is at least this.
    errors: Array


class Agreement:
    def __init__(self, supervision: Supervision, known: Sequence[Known]) -> None:
        self._degree, count = supervision.degree, len(supervision.variables)
        self._fit = np.array([entry.fit for entry in known])
        misfit = np.array([entry.misfit for entry in known]).reshape(len(known), -1)
        self._misfit = misfit @ misfit.T
        self._error = np.array([entry.error for entry in known])
        self._relative = np.array([entry.relative_error for entry in known])
        self._steps = np.vstack([np.zeros(count), _STEP * np.eye(count)])
        self._causes = np.array([x not in supervision.setpoints for x in supervision.variables])
        self.start = np.zeros(count)

    def judge(
        self,
        x: Array,
        y: Array,
        present: Mask,
        distrusted: frozenset[int],
        strict: bool,
        blame: bool = True,
    ) -> Verdict:
        """One Gauss-Newton step from `x`, and the tests there. `y` counts where `present`."""
        values = terms(x + self._steps, self._degree) @ self._fit.T
        J = (values[1:] - values[0]).T / _STEP
        sigma = np.maximum(self._error, self._relative * np.abs(values[0]))
        # All in units of sigma. An absent reading is cut off from the others.
        seen = present / sigma
        e = np.where(present, y - values[0] + J @ x, 0.0) * seen
        prior = np.where(self._causes & strict, _STRICT, _LOOSE)
        J = J * seen[:, None] * prior
        K = np.linalg.inv(np.eye(len(y)) + self._misfit * np.outer(seen, seen) + J @ J.T)

        aside = [k for k in sorted(distrusted) if present[k]]
        apart = {k: abs(_scores(_without(K, [j for j in aside if j != k]), e)[k]) for k in aside}
        K = _without(K, aside)
        t = _scores(K, e)
        size, suspects = float(np.abs(t).max()), frozenset[int]()
        if blame and size > DISAGREES and (ways := _explanations(K, e, t, y * present, seen)):
            suspects = frozenset(k for way in ways for k in way)
            K = _without(K, ways[0])
        estimate = np.clip(prior * (J.T @ (K @ e)), -_FARTHEST, _FARTHEST)
        return Verdict(
            estimate, size, suspects, apart, np.where(np.abs(t) > DISAGREES, t * sigma, 0.0)
        )


def _scores(K: Array, e: Array) -> Array:
    """Each reading's distance from what the others say of it. 0 for one that is set aside."""
    spread = np.diag(K)
    return np.asarray(np.where(spread > 1e-10, K @ e / np.sqrt(np.maximum(spread, 1e-10)), 0.0))


def _without(K: Array, aside: Sequence[int]) -> Array:
    for k in aside:
        if K[k, k] > 1e-10:
            K = K - np.outer(K[k], K[k]) / K[k, k]
    return K


def _explanations(K: Array, e: Array, t: Array, y: Array, seen: Array) -> list[tuple[int, ...]]:
    """The single readings without which the rest agree, or else two tags that are swapped.

    No other pair is blamed: an upset often shows in two readings, such as a flow and its valve.
    """
    size = float(np.abs(t).max())
    allowed = max(DISAGREES, _LEFT_OVER * size)
    # A rival must take away nearly as much of the sum of squares as the best does.
    rivals = np.argsort(-np.abs(t))[: int((t**2 > size**2 - DISAGREES**2 / 2).sum())].tolist()
    if singles := [(k,) for k in rivals if np.abs(_scores(_without(K, [k]), e)).max() < allowed]:
        return list(singles)
    # Row i, column j: the change in e[i], and in the sum of squares, if i and j are exchanged.
    change = np.nan_to_num((y - y[:, None]) * seen[:, None])
    own = change * (2 * (K @ e)[:, None] + change * np.diag(K)[:, None])
    total = np.where(np.outer(seen, seen) > 0, own + own.T + 2 * change * change.T * K, 0.0)
    i, j = map(int, np.unravel_index(total.argmin(), total.shape))
    swapped = e.copy()
    swapped[[i, j]] += change[i, j], change[j, i]
    return [(i, j)] if np.abs(_scores(K, swapped)).max() < allowed else []
