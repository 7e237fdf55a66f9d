"""The step's safety properties with the switching law in it, and the law's own."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pytest

from selfopt.control.laws.regions import Regional
from selfopt.control.step import Controller
from selfopt.core.design import Design
from tests.control import test_safety_properties as properties
from tests.support.regions import B_LIMIT, P_LIMIT, P_LOOP, THREE_REGIONS


def contents(x):
    """A copy to compare with, down to the bits of each array."""
    if isinstance(x, Mapping):
        return [(key, contents(value)) for key, value in x.items()]
    if isinstance(x, tuple | list):
        return [*map(contents, x)]
    return x.tobytes() if isinstance(x, np.ndarray) else x


class Watched(Regional):
    """Checks each proposal as it is made."""

    def __init__(self, chance, seen):
        # The random readings of p must often pass its limit.
        limits = [B_LIMIT, P_LIMIT | {"value": 0.5, "loop": P_LOOP}]
        switching = {"dwell_seconds": chance.choice([0.5, 2.0, 5.0]), "limits": limits}
        design = Design.model_validate(THREE_REGIONS | {"switching": switching})
        super().__init__(design, 3.0)
        self.twin, self.calls, self.seen = Regional(design, 3.0), 0, seen

    def propose(self, memory, now):
        given = memory, now.values, now.setpoints, now.limits, now.room, now.max_move, now.goal
        before, answer = contents(given), super().propose(memory, now)
        # A replay is exact only if the law leaves its memory as it found it, and has no other.
        # A twin that has missed the cycles in between would answer differently if it had.
        assert contents(given) == before
        self.calls += 1
        if self.calls % 10 == 0:
            assert repr(answer[1]) == repr(self.twin.propose(memory, now)[1])
        proposal = answer[1]
        if "p" not in now.values:
            assert proposal.hold
        if "b" in proposal.targets:
            # Only the operator's high limit may take b further below the design's zero.
            assert not proposal.targets["b"] < min(0.0, now.setpoints["b"], now.limits["b"][1])
        if proposal.targets and now.values["p"] > 0.5 and not now.continuous:
            # p = a + b must not rise, unless the loops' own limits force it to.
            rise = sum(proposal.targets[n] - now.setpoints[n] for n in "ab")
            forced = any(now.room[n][0] > now.setpoints[n] for n in "ab") or now.setpoints["b"] < 0
            assert forced or not rise > 1e-6
            self.seen["beyond p"] += 1
        self.seen.update(e.text.partition(":")[0] for e in proposal.events if "→" in e.text)
        return answer


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_no_unsafe_write_and_no_proposal_beyond_a_limit(monkeypatch):
    usual, seen = properties.random_controller, Counter()

    def regional(chance):
        return Controller(usual(chance).settings, Watched(chance, seen))

    monkeypatch.setattr(properties, "random_controller", regional)
    properties.test_no_unsafe_write(0)
    switches = ("low → mid", "mid → low", "mid → high", "high → mid")
    assert set(seen) == {"beyond p", *(f"region {switch}" for switch in switches)}
