"""The 20 disturbances: steps, wandering signals, pulses and sticking valves."""

from selfopt_sim.plants.tep.kernels.chance import STREAM, uniform
from selfopt_sim.plants.tep.kernels.compiler import Array, Record, kernel, record
from selfopt_sim.plants.tep.kernels.layout import STEP_HOURS

# A signal is made of pieces, each `length` hours long, of which `age` hours have passed.
_SIGNAL = record(stream=STREAM, age=float, length=float, start=float, end=float)
SIGNAL_NAMES = (
    "a_in_ac_feed",
    "b_in_ac_feed",
    "d_feed_temperature",
    "ac_feed_temperature",
    "reactor_coolant_inlet",
    "condenser_coolant_inlet",
    "g_reaction",
    "h_reaction",
    "steam",
    "reactor_cooling",
    "condenser_cooling",
    "reactor_outlet",
)
SIGNALS = record(**dict.fromkeys(SIGNAL_NAMES, _SIGNAL))

_PULSE_FALL_HOURS = 0.1
_STICTION = 2.0  # % of travel


@kernel
def hold_conditions(now: Record, settings: Record) -> None:
    """Set the normal conditions, changed by the steps IDV 1-7."""
    idv = settings.idv
    now.a_in_ac_feed = 0.485 - 0.03 * idv[1] - 0.00243719 * idv[2]
    now.b_in_ac_feed = 0.005 + 0.005 * idv[2]
    now.d_feed_temperature = 45 + 5 * idv[3]
    now.ac_feed_temperature = 45.0
    now.reactor_coolant_inlet = 35 + 5 * idv[4]
    now.condenser_coolant_inlet = 40 + 5 * idv[5]
    now.a_feed_factor = 1 - idv[6]
    now.ac_feed_factor = 1 - 0.2 * idv[7]
    now.g_reaction_factor = now.h_reaction_factor = settings.kinetics
    now.steam_factor = now.reactor_outlet_factor = 1.0
    now.reactor_cooling_factor = now.condenser_cooling_factor = 1.0
    for i in range(len(now.prices.all)):
        now.prices.all[i] = settings.prices.all[i]


@kernel
def vary_conditions(now: Record, signal: Record, idv: Array) -> None:
    """Move the random disturbances on by a step, and add them to the held conditions."""
    now.a_in_ac_feed += 0.03 * _wander(signal.a_in_ac_feed, idv[8], 0.3, 0.7)
    now.b_in_ac_feed += 0.003 * _wander(signal.b_in_ac_feed, idv[8], 0.3, 1.7)
    now.d_feed_temperature += 10 * _wander(signal.d_feed_temperature, idv[9], 0.25, 0.75)
    now.ac_feed_temperature += 10 * _wander(signal.ac_feed_temperature, idv[10], 0.3, 1.7)
    now.reactor_coolant_inlet += 10 * _wander(signal.reactor_coolant_inlet, idv[11], 0.1, 0.4)
    now.condenser_coolant_inlet += 10 * _wander(signal.condenser_coolant_inlet, idv[12], 0.1, 0.4)
    now.g_reaction_factor *= 1 + 0.25 * _wander(signal.g_reaction, idv[13], 1.0, 3.0)
    now.h_reaction_factor *= 1 + 0.25 * _wander(signal.h_reaction, idv[13], 1.0, 3.0)
    now.steam_factor += 0.25 * _wander(signal.steam, idv[16], 0.1, 0.9)
    now.reactor_cooling_factor -= 0.35 * _pulse(signal.reactor_cooling, idv[17], 0.5, 3.5)
    now.condenser_cooling_factor -= 0.25 * _pulse(signal.condenser_cooling, idv[18], 1.0, 5.0)
    now.reactor_outlet_factor -= 0.25 * _pulse(signal.reactor_outlet, idv[20], 0.5, 3.5)


@kernel
def pass_commands(taken: Record, command: Record, idv: Array) -> None:
    """Hand the controllers' commands to the valves, some of which may stick."""
    taken.d_feed = command.d_feed
    taken.e_feed = command.e_feed
    taken.a_feed = command.a_feed
    taken.ac_feed = command.ac_feed
    taken.recycle = _stick(taken.recycle, command.recycle, idv[19])
    taken.purge = command.purge
    taken.separator_liquid = _stick(taken.separator_liquid, command.separator_liquid, idv[19])
    taken.product = _stick(taken.product, command.product, idv[19])
    taken.steam = _stick(taken.steam, command.steam, idv[19])
    taken.reactor_coolant = _stick(taken.reactor_coolant, command.reactor_coolant, idv[14])
    taken.condenser_coolant = _stick(taken.condenser_coolant, command.condenser_coolant, idv[15])
    taken.agitator = command.agitator


@kernel
def _stick(last: float, command: float, strength: float) -> float:
    return command if abs(command - last) > _STICTION * strength else last


@kernel
def _wander(signal: Record, strength: float, shortest: float, longest: float) -> float:
    """A curve from 0 through random knots within ±1, level at each."""
    if strength == 0:
        signal.age = signal.length = signal.end = 0.0
        return 0.0
    if signal.age >= signal.length:
        signal.age -= signal.length
        signal.length = uniform(signal.stream, shortest, longest)
        signal.start, signal.end = signal.end, uniform(signal.stream, -1.0, 1.0)
    s = signal.age / signal.length
    signal.age += STEP_HOURS
    value: float = signal.start + (signal.end - signal.start) * s * s * (3 - 2 * s)
    return strength * value


@kernel
def _pulse(signal: Record, strength: float, shortest: float, longest: float) -> float:
    """Fouling that grows from 0 to 1 over a random time, clears quickly and starts again."""
    if strength == 0:
        signal.age = signal.length = 0.0
        return 0.0
    if signal.age >= signal.length:
        signal.age -= signal.length
        signal.length = uniform(signal.stream, shortest, longest) + _PULSE_FALL_HOURS
    age: float = signal.age
    rise: float = signal.length - _PULSE_FALL_HOURS
    signal.age += STEP_HOURS
    if age < rise:
        return strength * (age / rise) ** 2
    s = (age - rise) / _PULSE_FALL_HOURS
    starting_slope = 2 * _PULSE_FALL_HOURS / rise
    return strength * (1 - s) ** 2 * (1 + (2 + starting_slope) * s)
