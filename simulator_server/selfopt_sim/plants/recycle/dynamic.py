"""The plant in time, under the regulatory loops that it has before any agent comes."""

import math
import random
from collections.abc import Mapping

import numpy as np

from selfopt_sim.plant import Disturbance, Loop, Tag
from selfopt_sim.plants.recycle import steady
from selfopt_sim.plants.recycle.process import STAGES, rate_constants, step_column

STEP = 30.0  # s
HOLDUPS = np.array([100.0, *[10.0] * (STAGES - 2), 50.0])  # mol
# Seconds: each closed loop is a first-order lag, and so is the purity analyser.
FLOW_LAG, TEMPERATURE_LAG, LEVEL_LAG, ANALYSER_LAG = 30.0, 300.0, 1800.0, 60.0
# The purity loop is a PI controller that sets the purge, as a share of all that leaves the plant.
# The boil-up is then the sum of reflux, recycle and purge.
PURITY_GAIN, PURITY_RESET = 5.0, 700.0
PURGE_SHARE = (0.01, 0.98)
# The reboiler can go past the operating limit of 30 mol/s, as a real one can flood its column.
REBOILER_CAPACITY = 36.0  # mol/s

FLOWS = {
    "F0": "Fresh feed",
    "F": "Column feed",
    "L": "Reflux",
    "V": "Boil-up",
    "D": "Distillate",
    "B": "Bottoms, the product",
    "P": "Purge",
    "R": "Recycle",
}
ANALYSERS = {"xB_B": "bottoms", "xD_B": "distillate", "z_B": "reactor"}
# Each instrument's error. That of a flow is a share of its reading.
ERRORS = (
    dict.fromkeys([*steady.THERMOMETERS, "T"], 1.0)
    | dict.fromkeys(FLOWS, 0.02)
    | dict.fromkeys(ANALYSERS, 0.01)
    | {"M": 100.0}
)
NOISE_SHARE = 0.1  # of the error: the standard deviation of the white noise
CONTROLLED = {
    "Reflux": "L",
    "Recycle": "R",
    "ReactorTemperature": "T",
    "ReactorHoldup": "M",
    "Purity": "xB_B",
}


class Recycle:
    """Starts at the steady state of `v`, with the purity loop holding what it finds there."""

    cost_unit = "$/s"
    tripped = False
    measurements = (
        *(Tag(n, "K", f"Temperature of stage {n[1:]}", 330, 410) for n in steady.THERMOMETERS),
        Tag("T", "K", "Reactor temperature", 330, 410),
        Tag("M", "mol", "Reactor holdup", 0, 15000),
        *(Tag(n, "mol/s", text, 0, 40 if n in "LV" else 20) for n, text in FLOWS.items()),
        *(Tag(n, "mol/mol", f"B in the {place}", 0, 1) for n, place in ANALYSERS.items()),
    )
    loops = (
        Loop("Reflux", "mol/s", "Reflux", 0.3, 30.0, remote=True),
        Loop("Recycle", "mol/s", "Recycle to the reactor", 0.0, 5.0, remote=True),
        Loop("ReactorTemperature", "K", "Reactor temperature", 360.0, steady.MAX_T),
        Loop("ReactorHoldup", "mol", "Reactor holdup, by its outflow", 5000.0, steady.MAX_M),
        Loop("Purity", "mol/mol", "B in the product, by the boil-up", 0.8, 0.98),
    )
    disturbances = (
        Disturbance("Feed", "mol/s", "Fresh feed of A", 0.3, 8.0),
        Disturbance("SteamPrice", "$/mol", "Price of boil-up", 0.0, 0.2),
    )

    def __init__(
        self, v: Mapping[str, float], seed: int = 0, noise: float = 0.0, bias: float = 0.0
    ) -> None:
        self._seed, self._noise = seed, noise
        draws = random.Random(f"bias {seed}")
        self._bias = {name: bias * draws.uniform(-1, 1) for name in ERRORS}
        self._x, F = steady.solve(v)
        self._flows = {name: float(v[name]) for name in "TMRPL"}
        self._flows |= {"F0": v.get("F0", steady.FEED), "F": F}
        self._analysed = float(self._x[0, 1])
        self._purge_share = v["P"] / (F - v["R"])
        self._purity_error = 0.0
        start = {loop: v.get(name, self._analysed) for loop, name in CONTROLLED.items()}
        start |= {"Feed": self._flows["F0"], "SteamPrice": v.get("pV", steady.STEAM_PRICE)}
        # Each ramp is its start and end in time, then its values there.
        self._ramps = {name: (0.0, 0.0, value, value) for name, value in start.items()}
        self.time, self.total_cost = 0.0, 0.0
        self.limits_passed: tuple[str, ...] = ()

    def true_values(self) -> dict[str, float]:
        """The outputs of the steady-state model, as they are now."""
        return steady.outputs(self._x, self._flows, self.get("SteamPrice"))

    @property
    def cost(self) -> float:
        return self.true_values()["J"]

    def advance(self, seconds: float) -> None:
        steps, end = math.ceil(seconds / STEP), self.time + seconds
        for _ in range(steps):
            self.time += seconds / steps
            self._step(seconds / steps)
        self.time = end

    def _step(self, h: float) -> None:
        flows, x = self._flows, self._x

        def lagged(value: float, goal: float, lag: float) -> float:
            return value - (goal - value) * math.expm1(-h / lag)

        F0 = self.get("Feed")
        T = lagged(flows["T"], self.get("ReactorTemperature"), TEMPERATURE_LAG)
        L = lagged(flows["L"], self.get("Reflux"), FLOW_LAG)
        R = lagged(flows["R"], self.get("Recycle"), FLOW_LAG)
        M, F = self._step_reactor(h, T, F0, R)

        self._analysed = lagged(self._analysed, float(x[0, 1]), ANALYSER_LAG)
        error = self.get("Purity") - self._analysed
        self._purge_share += PURITY_GAIN * (error - self._purity_error + error * h / PURITY_RESET)
        self._purity_error = error
        most = min(PURGE_SHARE[1], (REBOILER_CAPACITY - L - R) / (F - R))
        self._purge_share = max(min(self._purge_share, most), PURGE_SHARE[0])
        D = R + self._purge_share * (F - R)
        step_column(x, HOLDUPS, F, L, D, h)

        self._flows = {"T": T, "M": M, "R": R, "P": D - R, "L": L, "F0": F0, "F": F}
        self.total_cost += h * steady.cost(F0, L + D, D - R, F - D, self.get("SteamPrice"))
        self._note_limits(
            xB_B=1 - x[0, 1] / steady.MIN_PURITY,
            V=(L + D) / steady.MAX_V - 1,
            T=T / steady.MAX_T - 1,
            M=M / steady.MAX_M - 1,
        )

    def _step_reactor(self, h: float, T: float, F0: float, R: float) -> tuple[float, float]:
        """Implicit Euler. Returns the holdup, and the outflow that the level loop sets."""
        before, (k1, k2) = self._flows["M"], rate_constants(T)
        zA, zB, _ = self._x[STAGES].tolist()
        backA, backB, _ = (R * self._x[STAGES - 1]).tolist()
        gained = F0 + k2 * before * zA
        F = R + max(gained + (before - self.get("ReactorHoldup")) / LEVEL_LAG, 0.1 * gained)
        M = before + h * (gained + R - F)
        zA = (before * zA + h * (F0 + backA)) / (M + h * (F + (k1 + k2) * M))
        zB = (before * zB + h * (backB + k1 * M * zA)) / (M + h * F)
        self._x[STAGES] = zA, zB, 1 - zA - zB
        return M, F

    def _note_limits(self, **excess: float) -> None:
        for name, share in excess.items():
            if share > 1e-9 and name not in self.limits_passed:
                self.limits_passed += (name,)

    def values(self) -> dict[str, float]:
        # Noise depends on the time alone, not on how often the plant was stepped or read.
        draws, true = random.Random(f"{self._seed} {self.time:.3f}"), self.true_values()
        shown = {}
        for name, error in ERRORS.items():
            off = self._bias[name] + draws.gauss(0, self._noise * NOISE_SHARE)
            shown[name] = true[name] + off * error * (true[name] if name in FLOWS else 1.0)
        return shown

    def pv(self, loop: str) -> float:
        return self._analysed if loop == "Purity" else self._flows[CONTROLLED[loop]]

    def windup(self, loop: str) -> tuple[bool, bool]:
        flows = self._flows
        boiling_fully = flows["L"] + flows["R"] + flows["P"] >= REBOILER_CAPACITY - 1e-9
        if loop == "Purity":
            low, high = PURGE_SHARE
            return self._purge_share <= low, self._purge_share >= high or boiling_fully
        return False, loop in ("Reflux", "Recycle") and boiling_fully

    def get(self, name: str) -> float:
        start, end, before, after = self._ramps[name]
        if self.time >= end:
            return after
        return before + (after - before) * (self.time - start) / (end - start)

    def set(self, name: str, value: float, over: float = 0.0) -> None:
        self._ramps[name] = (self.time, self.time + over, self.get(name), value)
