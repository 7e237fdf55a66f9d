"""The closed loop, integrated by Euler's method with the customary step of 0.0005 h."""

import numpy as np

from selfopt_sim.plants.tep.kernels.compiler import Record, entry_point, kernel, record, vector
from selfopt_sim.plants.tep.kernels.disturbances import (
    SIGNALS,
    hold_conditions,
    pass_commands,
    vary_conditions,
)
from selfopt_sim.plants.tep.kernels.instruments import INSTRUMENTS, read_instruments
from selfopt_sim.plants.tep.kernels.layout import (
    PROCESS,
    SETTING_COUNT,
    SETTINGS,
    STEP_HOURS,
    VALVES,
)
from selfopt_sim.plants.tep.kernels.luyben import LUYBEN, control_luyben
from selfopt_sim.plants.tep.kernels.process import drive_valves, evaluate
from selfopt_sim.plants.tep.kernels.ricker import RICKER, control_ricker

LAYERS = ("ricker", "larsson", "luyben")
_LARSSON, _LUYBEN = LAYERS.index("larsson"), LAYERS.index("luyben")

EXTREMES = vector(
    reactor_pressure=float,
    reactor_temperature=float,
    reactor_level=float,
    separator_level=float,
    stripper_level=float,
)
_RAMPS = record(
    target=(float, (SETTING_COUNT,)),
    steps_left=(np.int64, (SETTING_COUNT,)),
    last_step=np.int64,  # of the ramp that ends last
)
SIMULATION = record(
    process=PROCESS,
    settings=SETTINGS,
    ramps=_RAMPS,
    signals=SIGNALS,
    instruments=INSTRUMENTS,
    layer=np.int64,  # its place in LAYERS
    ricker=RICKER,
    luyben=LUYBEN,
    command=VALVES,  # what the controllers ask for
    taken=VALVES,  # what the valves have taken
    lowest=EXTREMES,
    highest=EXTREMES,
    step=np.int64,
    total_cost=float,
)


@entry_point
def run(box: Record, last_step: int) -> None:
    """Go on to the end of `last_step`, or to a trip. The process is left evaluated."""
    sim = box[0]
    process, settings, shown = sim.process, sim.settings, sim.instruments.shown
    state, rate = process.state.all, process.rate.all
    while sim.step < last_step and not process.trips:
        if sim.layer == _LUYBEN:
            control_luyben(sim.luyben, settings, shown, sim.command)
        else:
            larsson = sim.layer == _LARSSON
            control_ricker(sim.ricker, settings, shown, sim.command, sim.step, larsson)
        pass_commands(sim.taken, sim.command, settings.idv)
        drive_valves(process, sim.taken.all)

        for i in range(len(state)):
            state[i] += STEP_HOURS * rate[i]
        sim.total_cost += STEP_HOURS * process.cost
        sim.step += 1

        if sim.step <= sim.ramps.last_step:
            _ramp(settings, sim.ramps)
        hold_conditions(process.conditions, settings)
        vary_conditions(process.conditions, sim.signals, settings.idv)
        evaluate(process)
        read_instruments(sim.instruments, process.true.all, sim.step)
        _note_extremes(sim.lowest, sim.highest, process.true)


@kernel
def _ramp(settings: Record, ramps: Record) -> None:
    for i in range(SETTING_COUNT):
        left = ramps.steps_left[i]
        if left > 0:
            # Measured back from the target, so that the last step lands on it exactly.
            gap = ramps.target[i] - settings.all[i]
            settings.all[i] = ramps.target[i] - gap * (left - 1) / left
            ramps.steps_left[i] = left - 1


@kernel
def _note_extremes(lowest: Record, highest: Record, true: Record) -> None:
    now = (
        true.reactor_pressure,
        true.reactor_temperature,
        true.reactor_level,
        true.separator_level,
        true.stripper_level,
    )
    for i in range(len(now)):
        lowest.all[i] = min(lowest.all[i], now[i])
        highest.all[i] = max(highest.all[i], now[i])
