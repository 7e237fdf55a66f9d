"""Keeping a fallback from doing much worse than fixed setpoints."""

from dataclasses import replace

import numpy as np

from selfopt.design.solve.reference import Reference
from selfopt.design.structure.local_model import LocalModel
from selfopt.design.structure.scoring import Policy
from selfopt.design.structure.selection import Choice

# What a fallback may lose at the nominal point, as a share of the mean loss of fixed setpoints.
_SHARE = 0.1


def anchored(choice: Choice, main: Policy, reference: Reference, model: LocalModel) -> Choice:
    """A fallback that cannot see a disturbance aims at its average, which may be far from nominal.

    Its setpoint is drawn towards the nominal optimum, until it loses little there.
    """
    policy, Juu = choice.policy, choice.policy.Juu
    if Juu is None:
        return choice
    # Any terms of prices or curvature are zero at the nominal optimum.
    own, mains = (
        x.H @ reference.values[reference.problem.rows(x.names)] - x.setpoint for x in (policy, main)
    )
    fixed = np.trace(model.Jud.T @ np.linalg.solve(Juu, model.Jud)) / 2
    loss, allowed = own @ Juu @ own / 2, max(_SHARE * fixed, mains @ Juu @ mains / 2)
    if loss <= allowed:
        return choice
    shift = own * (1 - np.sqrt(allowed / loss))
    policy = replace(policy, setpoint=policy.setpoint + shift)
    return replace(choice, policy=policy, loss=choice.loss + float(shift @ Juu @ shift / 2))
