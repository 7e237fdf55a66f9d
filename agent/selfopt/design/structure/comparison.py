"""Other methods on the measurements that a design has chosen, to be scored beside it."""

import numpy as np

from selfopt.design.solve.reference import Reference
from selfopt.design.structure.local_model import LocalModel, build_local_model
from selfopt.design.structure.methods import Singular
from selfopt.design.structure.scoring import Policy, SolvedScenarios


def other_methods(
    reference: Reference, fitted: SolvedScenarios | None, names: list[str], warnings: list[str]
) -> dict[str, Policy]:
    """The policy of each method in design.compare. One that has none is explained in `warnings`."""
    policies: dict[str, Policy] = {}
    for method in reference.study.design.compare:
        model, _ = build_local_model(reference, fitted if method == "gsoc" else None)
        try:
            policies[method] = model.policy([model.names.index(name) for name in names], method)
        except Singular:
            warnings.append(
                f"The {method} method is left out of the comparison: cancelling "
                f"{', '.join(model.disturbances[k] for k in model.visible)} with "
                f"{', '.join(names)} makes H Gy singular. It needs more measurements, or ones "
                "that tell a disturbance from a move of the inputs."
            )
    return policies


def predicted_loss(model: LocalModel, policy: Policy) -> float | None:
    """The local loss with sensor errors, if the policy holds only measurements."""
    if not set(policy.names) <= set(model.names):
        return None
    gain = policy.H @ model.Gy[[model.names.index(name) for name in policy.names]]
    H = np.asarray(np.linalg.solve(gain, policy.H), dtype=float)
    return model.loss(Policy(policy.names, H, policy.setpoint, policy.errors))
