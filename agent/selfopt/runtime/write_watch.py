"""What becomes of a remote setpoint between two cycles: a late write of ours, or another's."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from selfopt.control.law import Event
from selfopt.control.loops import tolerance
from selfopt.control.modes import Mode
from selfopt.control.sample import Decision, Sample
from selfopt.control.sensors import usable
from selfopt.control.settings import StepSettings
from selfopt.core.notices import Notice
from selfopt.host.link import UNDER_WAY, Outcome

# For so many cycles a write is waited for, if the server has said that it is under way.
PATIENCE = 5


class _Expected(NamedTuple):
    stored: float
    sent: float | None
    cycles_to_wait: int


class WriteWatch:
    def __init__(self) -> None:
        # By setpoint, for the loops that the agent had in the last cycle.
        self._expected: dict[str, _Expected] = {}
        self._disturbed: set[str] = set()

    def forget(self) -> None:
        self._expected = {}

    def under_way(self, settings: StepSettings, sample: Sample) -> tuple[str, ...]:
        """The setpoints whose last write has yet to show."""
        readings = sample.readings or {}
        return tuple(
            name
            for name, (stored, sent, cycles_to_wait) in self._expected.items()
            if cycles_to_wait and sent != stored == usable(readings[settings.setpoints[name].node])
        )

    def foreign_writes(self, settings: StepSettings, decision: Decision) -> Iterator[Event]:
        """One event for a run of cycles. A loop in local tracks, which is no write."""
        last, self._disturbed = self._disturbed, set()
        for name, (stored, sent, _) in self._expected.items():
            tag, loop = settings.setpoints[name], decision.loops[name]
            if (found := loop.remote_setpoint) is None or not _is_ours(decision, name):
                continue
            if found in (stored, sent):  # as it nearly always is
                continue
            if all(ours is None or abs(found - ours) > tolerance(tag) for ours in (stored, sent)):
                self._disturbed.add(name)
                if name not in last:
                    left = stored if sent is None else sent
                    text = (
                        f"{name}: someone else wrote {found:.6g} to {tag.node}, which this agent "
                        f"had left at {left:.6g}: another client, or the DCS's own logic"
                    )
                    yield Event("setpoint", Notice("foreign_write", text, name), alarm=True)

    def note(
        self,
        settings: StepSettings,
        sample: Sample,
        decision: Decision,
        outcomes: Mapping[str, Outcome],
    ) -> None:
        last, self._expected = self._expected, {}
        for name, loop in decision.loops.items():
            if loop.remote_setpoint is None or not _is_ours(decision, name):
                continue
            if name in sample.under_way:
                self._expected[name] = last[name]._replace(
                    cycles_to_wait=last[name].cycles_to_wait - 1
                )
            else:
                wait = PATIENCE if outcomes.get(settings.setpoints[name].node) == UNDER_WAY else 0
                self._expected[name] = _Expected(
                    loop.remote_setpoint, decision.moves.get(name), wait
                )


def _is_ours(decision: Decision, name: str) -> bool:
    return decision.mode in (Mode.ACTIVE, Mode.HOLDING) and not decision.loops[name].in_local
