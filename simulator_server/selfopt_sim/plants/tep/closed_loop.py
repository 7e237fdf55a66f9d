"""The Tennessee Eastman process under one of its control layers, as a `Plant`."""

import math
from collections.abc import Mapping

import numpy as np

from selfopt_sim.errors import BadInput
from selfopt_sim.plant import Disturbance, Loop, Tag
from selfopt_sim.plants.tep.kernels.compiler import Record, zeroed
from selfopt_sim.plants.tep.kernels.disturbances import SIGNAL_NAMES
from selfopt_sim.plants.tep.kernels.layout import STEP_HOURS
from selfopt_sim.plants.tep.kernels.luyben import start_luyben
from selfopt_sim.plants.tep.kernels.ricker import TRIM_LIMIT, start_ricker
from selfopt_sim.plants.tep.kernels.simulation import LAYERS, SIMULATION, run
from selfopt_sim.plants.tep.layers import CONTROL_LAYERS, SETPOINTS, SLOTS
from selfopt_sim.plants.tep.steady import true_values
from selfopt_sim.plants.tep.tags import IDV, PRICES, TAG_NAMES, TAGS, XMEAS

STEP_SECONDS = 3600 * STEP_HOURS
# Lowest, highest and unit.
_NORMAL_LIMITS = {
    "reactor_pressure": (-math.inf, 2895, "kPa"),
    "reactor_temperature": (-math.inf, 150, "°C"),
    "reactor_level": (50, 100, "%"),
    "separator_level": (30, 100, "%"),
    "stripper_level": (30, 100, "%"),
}
# Noise keeps lifting a saturated loop's output off its limit by about this much, in %.
_SATURATION_BAND = 1.0
_PV_INDEX = {name: TAG_NAMES.index(setpoint.pv) for name, setpoint in SETPOINTS.items()}


class TennesseeEastman:
    """Starts without a bump from `steady`, a solved `PROBLEM`; see `Plant` for the members."""

    measurements: tuple[Tag, ...] = TAGS
    disturbances: tuple[Disturbance, ...] = IDV + PRICES
    cost_unit = "$/h"

    def __init__(
        self,
        layer: str,
        loops: tuple[Loop, ...],
        steady: Record,
        seed: int,
        noise: float = 1.0,
        production_rate_limit: float = 0.0,
    ) -> None:
        self.loops = loops
        self.time = 0.0
        self._valves = CONTROL_LAYERS[layer].valves
        names = [*self._valves, *(cause.name for cause in self.disturbances), "Kinetics"]
        self._slots = {name: SLOTS[name] for name in names}
        self._sim = sim = _start(layer, steady, production_rate_limit)
        sim["instruments"]["noise"] = noise
        _seed(sim, seed)
        # Finding a field takes as long as a plant step, so those in constant use are kept.
        self._process = sim["process"]
        self._settings = sim["settings"]["all"]
        self._shown = sim["instruments"]["shown"]["all"]
        self._command = sim["command"]["all"]
        self._ramp_steps = sim["ramps"]["steps_left"]

    @property
    def cost(self) -> float:
        return float(self._process["cost"])

    @property
    def total_cost(self) -> float:
        hours_into_step = 0.0 if self.tripped else self.time / 3600 - self._sim["step"] * STEP_HOURS
        return float(self._sim["total_cost"] + hours_into_step * self.cost)

    @property
    def tripped(self) -> bool:
        return bool(self._process["trips"])

    @property
    def limits_passed(self) -> tuple[str, ...]:
        passed = []
        lowest, highest = self._sim["lowest"], self._sim["highest"]
        for field, (low, high, unit) in _NORMAL_LIMITS.items():
            if lowest[field] < low:
                passed.append(f"{field.replace('_', ' ')} below {low} {unit}")
            if highest[field] > high:
                passed.append(f"{field.replace('_', ' ')} above {high} {unit}")
        return tuple(passed)

    def advance(self, seconds: float) -> None:
        if not 0 <= seconds < math.inf:
            raise BadInput(f"the plant cannot advance by {seconds} s: give zero or more seconds")
        self.time += seconds
        # The allowance keeps rounding in a long sum of short advances from losing a step.
        run(self._sim.base, int(self.time / STEP_SECONDS + 1e-3))

    def values(self) -> Mapping[str, float]:
        return dict(zip(TAG_NAMES, self._shown.tolist() + self._command.tolist(), strict=True))

    def pv(self, loop: str) -> float:
        i = _PV_INDEX[loop]
        return float(self._shown[i] if i < len(XMEAS) else self._command[i - len(XMEAS)])

    def windup(self, loop: str) -> tuple[bool, bool]:
        band = _SATURATION_BAND if _PV_INDEX[loop] < len(XMEAS) else 0.0
        low = high = False
        for valve in self._valves[loop]:
            opening = self._command.item(abs(valve) - 1)
            raised = opening if valve > 0 else 100 - opening
            low, high = low or raised <= band, high or raised >= 100 - band
        if loop == "Production":
            trim = float(self._sim["ricker"]["production"]["output"])
            low, high = low or trim <= -TRIM_LIMIT, high or trim >= TRIM_LIMIT
        return low, high

    def get(self, name: str) -> float:
        return float(self._settings[self._slot(name)])

    def set(self, name: str, value: float, over: float = 0.0) -> None:
        slot = self._slot(name)
        if not (math.isfinite(value) and 0 <= over < math.inf):
            raise BadInput(f"{name} cannot go to {value} over {over} s: give finite numbers")
        self._ramp_steps[slot] = steps = round(over / STEP_SECONDS)
        if steps == 0:
            self._settings[slot] = value
        else:
            ramps = self._sim["ramps"]
            ramps["target"][slot] = value
            ramps["last_step"] = max(ramps["last_step"], self._sim["step"] + steps)

    def _slot(self, name: str) -> int:
        try:
            return self._slots[name]
        except KeyError:
            known = f"{', '.join(self._valves)}, a price such as PriceA, or IDV1 to IDV20"
            raise BadInput(f"this layer has no {name!r}: choose {known}") from None


def _start(layer: str, steady: Record, production_rate_limit: float) -> Record:
    sim = zeroed(SIMULATION)
    sim["process"], sim["settings"] = steady["process"], steady["settings"]
    process, settings = sim["process"], sim["settings"]
    true = true_values(process)
    for setpoint in SETPOINTS.values():
        # Rounded, or a level solved for 65 % could start a hair outside a limit of 65 %.
        settings[setpoint.field] = round(true[setpoint.pv], 8)
    for readings in ("shown", "sampled"):
        sim["instruments"][readings] = process["true"]
    sim["command"] = sim["taken"] = process["state"]["valve"]
    for field in _NORMAL_LIMITS:
        sim["lowest"][field] = sim["highest"][field] = process["true"][field]
    sim["layer"] = LAYERS.index(layer)
    if layer == "luyben":
        start_luyben(sim["luyben"], process)
    else:
        start_ricker(sim["ricker"], process, settings, production_rate_limit)
    return sim


def _seed(sim: Record, seed: int) -> None:
    owners = [sim["instruments"], *(sim["signals"][name] for name in SIGNAL_NAMES)]
    states = np.random.SeedSequence(seed).generate_state(len(owners), np.uint64)
    for owner, state in zip(owners, states, strict=True):
        owner["stream"]["state"] = state
