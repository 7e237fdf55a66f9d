"""The agent's step on data that it did not shape, as though an operator kept it enabled.

The data cannot answer its moves, so each one starts from the setpoint that was recorded.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from selfopt.control.modes import Mode
from selfopt.control.reading import Reading
from selfopt.control.sample import Sample
from selfopt.host import jobs
from selfopt.host.setup import Setup, build_controller
from selfopt.replay.outcome import Replay

# A time, and the readings by node; None where the plant was out of reach.
Rows = Iterable[tuple[float, Mapping[str, Reading] | None]]


def what_if(setup: Setup, rows: Rows, period: float, replay: Replay) -> None:
    file = setup.file
    strategy = file.model_copy(
        update={
            "cycle": file.cycle.model_copy(update={"period": period}),
            "control": file.control.model_copy(update={"mode": "active"}),
            "handshake": file.handshake.model_copy(
                update=dict.fromkeys(("active", "scan_counter", "advisory"))
            ),
        }
    )
    controller, _ = build_controller(strategy, setup.design, setup.path)
    state, beat = controller.start(), 0.0
    solved: dict[str, Any] | None = None
    for time, readings in rows:
        if readings is None:
            sample = Sample(time, None, fault="the record has no connection")
        else:
            # After a shed the operator switches off, and on again once the trouble has passed.
            shed = state.modes.mode is Mode.SHED
            enable = not shed or (state.modes.rearmed and not state.troubled)
            handshake = {
                file.handshake.enable: Reading(float(enable)),
                file.handshake.heartbeat: Reading(beat),
            }
            sample = Sample(time, {**readings, **handshake}, solved=solved)
        state, decision = controller.step(state, sample)
        # No move was sent, so none can be missed.
        state = state._replace(
            loops={name: memory._replace(sent=None) for name, memory in state.loops.items()}
        )
        beat = beat if decision.beat is None else decision.beat
        solved = None if decision.proposal.job is None else jobs.answer(decision.proposal.job)
        replay.add(time, decision)
