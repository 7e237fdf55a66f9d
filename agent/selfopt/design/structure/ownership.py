"""Which limits the plant's own loops hold, and which the agent keeps."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from selfopt.core.notices import Notice
from selfopt.design.solve.holding import Equations
from selfopt.design.solve.problem import Limit
from selfopt.design.solve.reference import Reference
from selfopt.design.solve.resting import PlantLoops
from selfopt.errors import BadInput


@dataclass(frozen=True)
class Ownership:
    # The active limits that the plant holds, each with the input that it uses up.
    held: dict[Limit, int]
    # The limits on outputs that the agent keeps, active or not.
    kept: list[Limit]
    loops: PlantLoops

    def covers(self, active: Collection[Limit]) -> bool:
        """Whether the law can come to rest with just these limits active."""
        agents = [x for x in active if x in self.kept or x.row in self.loops.moved]
        return set(active) - set(agents) == set(self.held)

    def warnings(self, reference: Reference) -> list[Notice]:
        """For the constraints that fall to the plant only because they are not measured."""
        study, inputs = reference.study, reference.problem.inputs
        return [
            Notice(
                "left_to_plant",
                f"{limit} is active and {limit.name} is not among the measurements, so the design "
                f"counts on the plant's own loops to hold it, by {inputs[index]}. "
                'If they do, set held_by = "plant". If not, add the measurement.',
                limit.name,
            )
            for limit, index in self.held.items()
            if not study.design.hold_active and study.constraints[limit.name].held_by is None
        ]


def holders(reference: Reference) -> dict[Limit, int]:
    """The input that each active limit uses up."""
    used = iter(reference.used)
    return {x: x.row if x.row < reference.count else next(used) for x in reference.held}


def share_limits(reference: Reference, everywhere: Collection[Limit] | None = None) -> Ownership:
    """`everywhere` are the limits that are active in every named region."""
    study, problem = reference.study, reference.problem
    everywhere = reference.held if everywhere is None else everywhere

    def is_plants(limit: Limit) -> bool:
        if limit.name in study.constraints:
            if owner := study.constraints[limit.name].held_by:
                return owner == "plant"
            if limit.name not in study.measurements:
                return True
        return study.design.hold_active and limit in everywhere

    held = {limit: index for limit, index in holders(reference).items() if is_plants(limit)}
    taken = {limit.name for limit in held}
    kept = [
        limit
        for limit in problem.limits
        if limit.row >= reference.count and limit.name not in taken and not is_plants(limit)
    ]
    return ownership_of(reference, held, kept)


def ownership_of(reference: Reference, held: dict[Limit, int], kept: list[Limit]) -> Ownership:
    outputs = [limit for limit in held if limit.row >= reference.count]
    rows, used = [limit.row for limit in outputs], [held[limit] for limit in outputs]
    moved = [index for index in range(reference.count) if index not in held.values()]
    own, follow = reference.gains[np.ix_(rows, used)], np.eye(reference.count)[:, moved]
    follow[used] = -np.linalg.pinv(own) @ reference.gains[np.ix_(rows, moved)]
    equations = Equations(rows, np.eye(len(rows)), np.array([x.target for x in outputs]), used, own)
    fixed = [(limit.row, limit.target) for limit in held if limit.row < reference.count]
    return Ownership(held, kept, PlantLoops(moved, equations, follow, fixed))


def nothing_to_design(reference: Reference, limits: Collection[Limit]) -> BadInput:
    flat = [x.name for x in limits if x.row < reference.count and not reference.bends_up(x.row)]
    cause = f" The Hessian Juu is not positive definite in {flat[0]}." if flat else ""
    return reference.study.fault(
        "inputs",
        f"the active limits ({', '.join(map(str, limits))}) use up every input.{cause} Holding "
        "them is already optimal, and nothing is left to design",
    )
