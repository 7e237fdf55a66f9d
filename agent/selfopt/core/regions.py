"""A regional design's limits, put in the form of the one law, and when its region changes."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from selfopt.core.constraints import Constraint, Gains, Limits
from selfopt.core.design import Combination, Design, Region, SwitchedLimit, Switching
from selfopt.core.kernel import Array


def wanted_slack(slack: float, sign: float, gains: Iterable[float], c: Iterable[float]) -> float:
    """The slack that a limit would have if the c of the region that leaves it free were zero."""
    return slack - sign * sum(gain * error for gain, error in zip(gains, c, strict=True))


def calls_for_switch(holding: bool, slack: float, wanted: float, hysteresis: float) -> bool:
    """Whether to let go of a limit that is being held, or to hold one that is not."""
    return wanted > hysteresis if holding else wanted < 0 and slack < hysteresis


class RegionLimits(NamedTuple):
    """A region's law over all the design's inputs."""

    limits: Limits
    # The places of its free inputs among them all.
    free: list[int]
    # All inputs × free inputs: how they all follow the free ones along the limits that are held.
    along: Array

    def gains(self, combination: Combination | None) -> Gains:
        """An input that holds a limit gets the gains of the slowest free one."""
        count = len(self.along)
        if combination is None:
            return Gains(np.ones(count), np.ones(count))  # c is zero
        own = np.array([combination.kc, combination.ti_seconds])
        gains = np.tile(own[:, [np.argmin(own[0] / own[1])]], count)
        gains[:, self.free] = own
        return Gains(*gains)


def region_limits(design: Design, index: int) -> RegionLimits:
    switching, inputs, own = design.switching, design.all_inputs, design.by_region[index]
    assert switching is not None
    region = design.regions[index]
    rows = {
        limit: _row(design, switching, region, limit) for limit in switching.limits if limit.loop
    }
    held, free = switching.held_in(region), [inputs.index(n) for n in own.inputs] if own else []
    # From the inputs to the free ones and the held variables. The loss is in the first alone.
    plain = np.eye(len(inputs))[free + [inputs.index(limit.input) for limit in held]]
    T = plain.copy()
    for place, limit in enumerate(held, start=len(free)):
        if limit.loop:
            T[place] = np.divide(rows[limit].gains, limit.loop.gain)
    weights = np.eye(len(inputs))
    if own and own.Juu:
        weights *= np.diag(own.Juu).mean()
        weights[: len(free), : len(free)] = own.Juu
    if np.linalg.matrix_rank(T / np.linalg.norm(T, axis=0)) < len(T):
        T = plain
    bounds = dict(design.bounds)
    for limit in switching.limits:
        if limit.loop is None:
            low, high = bounds.get(limit.input, (-np.inf, np.inf))
            bounds[limit.input] = (limit.value, high) if limit.side == "min" else (low, limit.value)
    kept = [*rows.values(), *design.constraints]
    holds = [
        rows[x].model_copy(update={"side": "max" if x.sign > 0 else "min"}) for x in held if x.loop
    ]
    limits = Limits(inputs, T.T @ weights @ T, kept, holds, bounds)
    return RegionLimits(limits, free, np.asarray(np.linalg.inv(T)[:, : len(free)], float))


def _row(design: Design, switching: Switching, here: Region, limit: SwitchedLimit) -> Constraint:
    gains = dict.fromkeys(design.all_inputs, 0.0)
    loop = limit.loop
    assert loop is not None

    def trust(region: Region) -> tuple[int, bool]:
        """A region's gains are with its own loops closed, so those with the fewest count."""
        return -sum(x.loop is not None for x in switching.held_in(region)), region is here

    pairs = zip(design.regions, design.by_region, strict=True)
    for region, own in sorted(pairs, key=lambda pair: trust(pair[0])):
        if own and limit not in switching.held_in(region):
            gains |= zip(own.inputs, region.gains[limit.name], strict=True)
    gains[limit.input] = loop.gain  # the gain for which its loop was tuned
    return Constraint(
        name=limit.name,
        side=limit.side,
        value=limit.value,
        gains=list(gains.values()),
        kc=loop.kc,
        ti_seconds=loop.ti_seconds,
        priority=limit.priority,
    )
