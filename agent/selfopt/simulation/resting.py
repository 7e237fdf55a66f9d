"""Holding the final setpoints, so that a run can be scored once the plant has settled."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from selfopt.control.law import Past, Proposal, Situation
from selfopt.control.step import Controller, State
from selfopt.host.setup import Setup


@dataclass(frozen=True)
class Resting:
    """A law that goes to fixed setpoints, within the usual limits and rate limits."""

    inputs: tuple[str, ...]
    targets: Mapping[str, float]
    needs: tuple[str, ...] = ()
    recall_seconds: float = 0.0

    def start(self, past: Iterable[Past]) -> None:
        return None

    def propose(self, memory: None, now: Situation) -> tuple[None, Proposal]:
        return None, Proposal(self.targets, cause="holding the final setpoints")


def at_rest(setup: Setup, state: State) -> Setup:
    """The same agent, holding where its law has arrived, without any excitation."""
    law = setup.controller.law
    targets = law.resting(state.law) if hasattr(law, "resting") else {}
    return replace(setup, controller=Controller(setup.file, Resting(law.inputs, targets)))
