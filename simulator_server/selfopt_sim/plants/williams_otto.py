"""The Williams-Otto reactor (1960), and two steady models of it with the wrong reactions.

Plant: A + B → C; B + C → P + E; C + P → G. The wrong models have no C:
A + 2B → P + E; A + B + P → G. X are mass fractions, flows are kg/s and costs are −profit in $/s.
"""

import math
import random
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from selfopt_sim.errors import BadInput, NoSteadyState
from selfopt_sim.plant import Disturbance, Loop, Ramp, Tag, price
from selfopt_sim.text import unknown

HOLDUP = 2105.2  # kg
FEED_A = 1.8275  # kg/s
KELVIN = 273.15
FRACTIONS = ("XA", "XB", "XC", "XE", "XP", "XG")
PRICES = ("PriceP", "PriceE", "PriceA", "PriceB")


class Problem(NamedTuple):
    """Prices in $/kg, the range of the feed of B, and upper limits on fractions."""

    P: float
    E: float
    A: float
    B: float
    feed_b: tuple[float, float]
    limits: Mapping[str, float]

    @property
    def prices(self) -> dict[str, float]:
        return dict(zip(PRICES, (self.P, self.E, self.A, self.B), strict=True))


def _cost(FA: float, FB: float, XP: float, XE: float, prices: Sequence[float]) -> float:
    P, E, A, B = prices
    return A * FA + B * FB - (P * XP + E * XE) * (FA + FB)


PROBLEMS = {
    "a": Problem(1143.38, 25.92, 76.23, 114.34, (3.0, 7.0), {}),
    "b": Problem(1043.38, 20.92, 79.23, 118.34, (4.0, 7.0), {"XA": 0.12, "XG": 0.08}),
}
TEMPERATURES = (70.0, 100.0)  # °C
BASE = (6.9, 83.0)


def steady_state(v: Mapping[str, float]) -> dict[str, float]:
    """The Williams-Otto reactor at steady state.

    Parameters
    ----------
    v : dict
        `FeedB` in kg/s and `ReactorTemperature` in °C. `FeedA`, the `PRICES`, and the factors
        `K1` and `K2` on the first two rates are optional.

    Returns
    -------
    dict
        The mass fractions, such as `XP`, and the two problems' costs, `CostA` and `CostB`.

    Examples
    --------
    >>> from selfopt_sim.plants.williams_otto import steady_state
    >>> round(steady_state({"FeedB": 4.8, "ReactorTemperature": 90})["XP"], 3)
    0.109
    """
    FA, FB, TR = _inputs(v)
    F = FA + FB
    factors = (*_rate_factors(v), 1.0)
    k1, k2, k3 = (k * HOLDUP * x for k, x in zip(_rate_constants(TR), factors, strict=True))

    def given(XB: float) -> tuple[float, float]:
        """XA and XC from the balances of A, C and P."""
        XA = FA / (F + k1 * XB)
        r1, b = k1 * XA * XB, k2 * XB
        return XA, _positive_root(k3 * (F / 2 + 2 * b), F * (F + 2 * b) - r1 * k3, 2 * r1 * F)

    def surplus(XB: float) -> float:
        XA, XC = given(XB)
        return FB - XB * (F + k1 * XA + k2 * XC)

    XB = _fraction_without(surplus)
    XA, XC = given(XB)
    r2 = k2 * XB * XC
    XP = r2 / (F + k3 * XC / 2)
    XE, XG = 2 * r2 / F, 1.5 * k3 * XC * XP / F
    return _with_costs(v, dict(zip(FRACTIONS, (XA, XB, XC, XE, XP, XG), strict=True)))


def model_m1(v: Mapping[str, float]) -> dict[str, float]:
    """Wrong model M1. The optional inputs `K1` and `K2` multiply its two rates.

    Parameters
    ----------
    v : dict
        As for `steady_state`.

    Examples
    --------
    >>> from selfopt_sim.plants.williams_otto import model_m1
    >>> round(model_m1({"FeedB": 4.8, "ReactorTemperature": 90})["XP"], 3)
    0.134
    """
    excess = 383.15 / (_inputs(v)[2] + KELVIN) - 1
    return _two_reactions(v, math.exp(-3 - 17 * excess), math.exp(-4 - 29 * excess))


def model_m2(v: Mapping[str, float]) -> dict[str, float]:
    """Wrong model M2. The optional inputs `K1` and `K2` multiply its two rates.

    Parameters
    ----------
    v : dict
        As for `steady_state`.

    Examples
    --------
    >>> from selfopt_sim.plants.williams_otto import model_m2
    >>> round(model_m2({"FeedB": 4.8, "ReactorTemperature": 90})["XP"], 3)
    0.102
    """
    T = _inputs(v)[2] + KELVIN
    return _two_reactions(v, 2.189e8 * math.exp(-8077.6 / T), 4.310e13 * math.exp(-12438 / T))


def _two_reactions(v: Mapping[str, float], k1: float, k2: float) -> dict[str, float]:
    FA, FB, _ = _inputs(v)
    F = FA + FB
    k1, k2 = (k * HOLDUP * x for k, x in zip((k1, k2), _rate_factors(v), strict=True))

    def given(XB: float) -> tuple[float, float, float]:
        """XA and the two rates from the balances of A and P."""
        a, b = k1 * XB**2, k2 * XB
        XA = _positive_root(b * (F + 2 * a), F * (F + a) - FA * b, FA * F)
        XP = a * XA / (F + b * XA)
        return XA, a * XA, b * XA * XP

    def surplus(XB: float) -> float:
        _, q1, q2 = given(XB)
        return FB - F * XB - 2 * q1 - q2

    XB = _fraction_without(surplus)
    XA, q1, q2 = given(XB)
    return _with_costs(
        v, {"XA": XA, "XB": XB, "XE": 2 * q1 / F, "XP": (q1 - q2) / F, "XG": 3 * q2 / F}
    )


def _inputs(v: Mapping[str, float]) -> tuple[float, float, float]:
    FA, FB, TR = v.get("FeedA", FEED_A), v["FeedB"], v["ReactorTemperature"]
    if not (0 < FA < 1e3 and 0 <= FB < 1e3 and -100 < TR < 300):
        raise NoSteadyState(f"FeedA {FA:g}, FeedB {FB:g} and {TR:g} °C are outside the model")
    return float(FA), float(FB), float(TR)


def _rate_factors(v: Mapping[str, float]) -> tuple[float, float]:
    K1, K2 = v.get("K1", 1.0), v.get("K2", 1.0)
    if not (0 <= K1 < math.inf and 0 <= K2 < math.inf):
        raise NoSteadyState("the rate factors K1 and K2 must be finite and not negative")
    return K1, K2


def _rate_constants(TR: float) -> tuple[float, float, float]:
    """In 1/s."""
    T = TR + KELVIN
    return (
        1.6599e6 * math.exp(-6666.7 / T),
        7.2117e8 * math.exp(-8333.3 / T),
        2.6745e12 * math.exp(-11111 / T),
    )


def _positive_root(a: float, b: float, c: float) -> float:
    """Of a x² + b x = c, in the form that loses no digits."""
    radical = math.sqrt(b * b + 4 * a * c)
    return 2 * c / (b + radical) if b > 0 else (radical - b) / (2 * a)


def _fraction_without(surplus: Callable[[float], float]) -> float:
    """Bisection to the last digit. Importing scipy for this would slow every server start."""
    low, high = 0.0, 1.0
    for _ in range(56):
        middle = (low + high) / 2
        low, high = (middle, high) if surplus(middle) > 0 else (low, middle)
    return low


def _with_costs(v: Mapping[str, float], X: dict[str, float]) -> dict[str, float]:
    FA, FB, _ = _inputs(v)
    costs = {}
    for name, problem in PROBLEMS.items():
        prices = [v.get(key, usual) for key, usual in problem.prices.items()]
        costs[f"Cost{name.upper()}"] = _cost(FA, FB, X["XP"], X["XE"], prices)
    return X | costs


def optimum(
    layer: str, model: Callable[[Mapping[str, float]], Mapping[str, float]] = steady_state
) -> tuple[float, float]:
    """The feed of B and the temperature at which `model` is cheapest within the limits."""
    from scipy.optimize import minimize

    problem = PROBLEMS[layer]

    def at(x: Sequence[float]) -> Mapping[str, float]:
        # In tens of degrees, the two inputs have about the same curvature.
        return model({"FeedB": x[0], "ReactorTemperature": 10 * x[1]})

    def margins(x: Sequence[float]) -> list[float]:
        return [100 * (limit - at(x)[name]) for name, limit in problem.limits.items()]

    found = minimize(
        lambda x: at(x)[f"Cost{layer.upper()}"] / 100,
        [5.0, 8.3],
        method="SLSQP",
        jac="3-point",
        bounds=[problem.feed_b, [limit / 10 for limit in TEMPERATURES]],
        constraints={"type": "ineq", "fun": margins} if problem.limits else (),
        tol=1e-11,
    )
    return float(found.x[0]), 10 * float(found.x[1])


class WilliamsOtto:
    """The reactor under flow and temperature control. Each closed loop is a first-order lag."""

    FLOW_LAG, TEMPERATURE_LAG = 10.0, 30.0  # s
    # What the valve and the jacket can deliver. Runge-Kutta at STEP is stable within these.
    REACH: Mapping[str, tuple[float, float]] = {
        "FeedB": (0.0, 10.0),
        "ReactorTemperature": (40.0, 105.0),
    }
    STEP = 5.0  # s
    COST_NOISE, FRACTION_NOISE = 0.5, 0.0005  # standard deviations

    cost_unit = "$/s"
    tripped = False
    measurements = (
        *(Tag(X, "kg/kg", f"Mass fraction of {X[1]} in the reactor", 0, 1) for X in FRACTIONS),
        Tag("FA", "kg/s", "Feed of A", 0, 5),
        Tag("FB", "kg/s", "Feed of B", *REACH["FeedB"]),
        Tag("TR", "°C", "Reactor temperature", *REACH["ReactorTemperature"]),
        Tag("MeasuredCost", "$/s", "Cost (the negative of profit), with noise", -500, 1500),
    )

    def __init__(self, layer: str, FB: float, TR: float, seed: int, noise: float) -> None:
        self._problem, self._seed, self._noise = PROBLEMS[layer], seed, noise
        self.loops = (
            Loop("FeedB", "kg/s", "Feed of B", *self._problem.feed_b, remote=True),
            Loop("ReactorTemperature", "°C", "Reactor temperature", *TEMPERATURES, remote=True),
        )
        prices = self._problem.prices
        self.disturbances = (
            Disturbance("FeedA", "kg/s", "Feed of A", 0.5, 4.0),
            *(price(name, "$/kg", f"Price of {name[-1]}", usual) for name, usual in prices.items()),
        )
        self.time = 0.0
        self.limits_passed: tuple[str, ...] = ()
        inputs = {"FeedA": FEED_A, "FeedB": FB, "ReactorTemperature": TR} | prices
        self._inputs = {name: Ramp(0, 0, value, value) for name, value in inputs.items()}
        steady = steady_state(inputs)
        # The fractions, the two controlled variables and the cost so far.
        self._state = [*(steady[X] for X in FRACTIONS), FB, TR, 0.0]

    @property
    def cost(self) -> float:
        _, _, _, XE, XP, _, FB, _, _ = self._state
        return _cost(self.get("FeedA"), FB, XP, XE, [self.get(name) for name in PRICES])

    @property
    def total_cost(self) -> float:
        return self._state[-1]

    def advance(self, seconds: float) -> None:
        steps = math.ceil(seconds / self.STEP)
        for step in range(steps):
            h, x = seconds / steps, self._state
            start = self.time + step * h
            middle = self._demands(start + h / 2)
            d1 = self._rates(x, *self._demands(start))
            d2 = self._rates([xi + h / 2 * di for xi, di in zip(x, d1, strict=True)], *middle)
            d3 = self._rates([xi + h / 2 * di for xi, di in zip(x, d2, strict=True)], *middle)
            end = self._demands(start + h)
            d4 = self._rates([xi + h * di for xi, di in zip(x, d3, strict=True)], *end)
            self._state = [
                xi + h / 6 * (a + 2 * (b + c) + d)
                for xi, a, b, c, d in zip(x, d1, d2, d3, d4, strict=True)
            ]
            self._note_limits()
        self.time += seconds

    def _demands(self, time: float) -> list[float]:
        return [ramp.at(time) for ramp in self._inputs.values()]

    def _rates(
        self,
        state: Sequence[float],
        FA: float,
        FB_setpoint: float,
        TR_setpoint: float,
        *prices: float,
    ) -> tuple[float, ...]:
        XA, XB, XC, XE, XP, XG, FB, TR, _ = state
        k1, k2, k3 = _rate_constants(TR)
        r1, r2, r3 = k1 * XA * XB, k2 * XB * XC, k3 * XC * XP  # per kg of holdup
        dilution = (FA + FB) / HOLDUP
        return (
            FA / HOLDUP - dilution * XA - r1,
            FB / HOLDUP - dilution * XB - r1 - r2,
            -dilution * XC + 2 * r1 - 2 * r2 - r3,
            -dilution * XE + 2 * r2,
            -dilution * XP + r2 - 0.5 * r3,
            -dilution * XG + 1.5 * r3,
            (self._reachable("FeedB", FB_setpoint) - FB) / self.FLOW_LAG,
            (self._reachable("ReactorTemperature", TR_setpoint) - TR) / self.TEMPERATURE_LAG,
            _cost(FA, FB, XP, XE, prices),
        )

    def _reachable(self, loop: str, setpoint: float) -> float:
        low, high = self.REACH[loop]
        return low if setpoint < low else high if setpoint > high else setpoint

    def _note_limits(self) -> None:
        for name, limit in self._problem.limits.items():
            # The optimum lies on both limits, to within rounding.
            if self._state[FRACTIONS.index(name)] > limit + 1e-8 and name not in self.limits_passed:
                self.limits_passed += (name,)

    def values(self) -> dict[str, float]:
        # Noise depends on the time alone, not on how often the plant was stepped or read.
        noise = random.Random(f"{self._seed} {self.time:.3f}")
        shown = {
            name: X + noise.gauss(0, self._noise * self.FRACTION_NOISE)
            for name, X in zip(FRACTIONS, self._state, strict=False)
        }
        return shown | {
            "FA": self.get("FeedA"),
            "FB": self.pv("FeedB"),
            "TR": self.pv("ReactorTemperature"),
            "MeasuredCost": self.cost + noise.gauss(0, self._noise * self.COST_NOISE),
        }

    def pv(self, loop: str) -> float:
        *_, FB, TR, _ = self._state
        return {"FeedB": FB, "ReactorTemperature": TR}[loop]

    def windup(self, loop: str) -> tuple[bool, bool]:
        low, high = self.REACH[loop]
        return self.get(loop) <= low, self.get(loop) >= high

    def get(self, name: str) -> float:
        return self._inputs[name].at(self.time)

    def set(self, name: str, value: float, over: float = 0.0) -> None:
        self._inputs[name] = Ramp(self.time, self.time + over, self.get(name), value)


def create(
    layer: str | None, start: str | None, seed: int, options: Mapping[str, float]
) -> WilliamsOtto:
    """Layer "a" or "b" chooses the prices and limits; option `noise` scales the noise."""
    layer = "a" if layer is None else layer
    if layer not in PROBLEMS:
        raise unknown("layer", layer, PROBLEMS)
    if start is not None and start not in ("base", "optimum"):
        raise unknown("start", start, ("base", "optimum"))
    for option in options.keys() - {"noise"}:
        raise unknown("option", option, ["noise"])
    if not 0 <= (noise := options.get("noise", 1.0)) < math.inf:
        raise BadInput(f"the option noise must be 0 or more, not {noise:g}")
    return WilliamsOtto(layer, *(optimum(layer) if start == "optimum" else BASE), seed, noise)
