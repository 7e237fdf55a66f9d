"""The times and the curvature by which a design's plant is judged."""

from typing import NamedTuple

import numpy as np

from selfopt.core.design import Design
from selfopt.core.kernel import Array
from selfopt.core.supervision import Supervision


class Times(NamedTuple):
    """In seconds. They follow the gains and fits, so a new tuning changes them."""

    loop: float  # the economic loop's time constant
    answer: float  # for c to settle after a move
    settling: float  # of the whole plant


def times_of(design: Design, known: Supervision) -> Times:
    owns = [own for own in design.by_region if own]
    loop = float(np.mean(np.concatenate([np.divide(own.ti_seconds, own.kc) for own in owns])))
    fits = [fit for own in owns for fit in own.origin.tuning.fits or ()]
    response = max((fit.lag_seconds + fit.delay_seconds for fit in fits), default=loop / 6)
    settling = max(known.settling_seconds or 0.0, 10 * response, loop)
    return Times(loop, max(2.5 * response, loop / 2), settling)


def sensitivities(design: Design, known: Supervision) -> dict[str, float]:
    """What a unit error in each sensor of c costs, in units of the design's `restless_loss`."""
    found: dict[str, float] = {}
    for own in filter(None, design.by_region):
        H = np.array(own.H)
        losses = (H * (np.array(own.Juu) @ H if own.Juu else 0.0)).sum(axis=0) / 2
        for name, loss in zip(own.measurements, losses.tolist(), strict=True):
            found[name] = max(found.get(name, 0.0), loss / known.restless_loss)
    return found


def wrong_signs(design: Design) -> list[str]:
    """The inputs whose c would rise as the agent brings it down, by the design's own gains."""
    Gy = design.origin.Gy
    shape = (len(design.measurements), {len(design.inputs)})
    if design.keeps_limits or design.terms or (len(Gy), set(map(len, Gy))) != shape:
        return []
    gains = np.diag(np.array(design.H) @ np.array(Gy))
    return [name for name, gain in zip(design.inputs, gains, strict=True) if gain < 0]


def curvature(design: Design, inputs: list[str]) -> Array:
    """Juu for all the inputs, from the first regions that leave them free."""
    Juu = np.zeros((len(inputs), len(inputs)))
    for own in reversed(design.by_region):
        if own and own.Juu and set(own.inputs) <= set(inputs):
            rows = [inputs.index(name) for name in own.inputs]
            Juu[rows, :] = Juu[:, rows] = 0.0
            Juu[np.ix_(rows, rows)] = own.Juu
    return Juu
