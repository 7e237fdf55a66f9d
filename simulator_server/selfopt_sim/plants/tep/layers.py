"""The loops that each control layer offers to operators and to the agent."""

from dataclasses import dataclass, field, replace

from selfopt_sim.plant import Loop
from selfopt_sim.plants.tep.kernels.compiler import position
from selfopt_sim.plants.tep.kernels.layout import SETTINGS
from selfopt_sim.plants.tep.tags import IDV, PRICES, TAG_NAMES, TAGS


@dataclass(frozen=True, slots=True)
class Setpoint:
    field: str  # in SETTINGS
    pv: str
    low: float
    high: float


SETPOINTS = {
    "ReactorTemperature": Setpoint("reactor_temperature", "XMEAS9", 120, 127),
    "FeedA": Setpoint("feed_a", "XMEAS23", 28, 36),
    "FeedC": Setpoint("feed_c", "XMEAS25", 16, 22),
    "RecycleFlow": Setpoint("recycle_flow", "XMEAS5", 24, 38),
    "PurgeB": Setpoint("purge_b", "XMEAS30", 12, 24),
    "PurgeC": Setpoint("purge_c", "XMEAS31", 8, 28),
    "ReactorPressure": Setpoint("reactor_pressure", "XMEAS7", 2600, 2850),
    "Production": Setpoint("production", "XMEAS17", 15, 30),
    "ProductG": Setpoint("product_g", "XMEAS40", 40, 65),
    "ReactorLevel": Setpoint("reactor_level", "XMEAS8", 65, 80),
    "SeparatorLevel": Setpoint("separator_level", "XMEAS12", 35, 65),
    "StripperLevel": Setpoint("stripper_level", "XMEAS15", 35, 65),
    "SeparatorTemperature": Setpoint("separator_temperature", "XMEAS11", 70, 100),
    "StripperTemperature": Setpoint("stripper_temperature", "XMEAS18", 55, 80),
    "SteamValve": Setpoint("steam_valve", "XMV9", 0, 100),
    "RecycleValve": Setpoint("recycle_valve", "XMV5", 0, 100),
    "Agitator": Setpoint("agitator", "XMV12", 0, 100),
}
# Where each name is in `SETTINGS.all`.
SLOTS = {
    **{name: position(SETTINGS, setpoint.field) for name, setpoint in SETPOINTS.items()},
    **{idv.name: position(SETTINGS, "idv") + n for n, idv in enumerate(IDV, 1)},
    "Kinetics": position(SETTINGS, "kinetics"),
    **{price.name: position(SETTINGS, "prices") + n for n, price in enumerate(PRICES)},
}


@dataclass(frozen=True, slots=True)
class Layer:
    # For each loop, the numbers of the valves that a higher setpoint opens (+) or closes (−).
    valves: dict[str, tuple[int, ...]]
    remote: tuple[str, ...]
    start: str = "optimum"
    # From the base case the agent has further to go: these loops are remote, with these limits.
    base_handles: dict[str, tuple[float, float]] = field(default_factory=dict)

    def loops(self, start: str) -> tuple[Loop, ...]:
        loops = []
        for name in self.valves:
            setpoint = SETPOINTS[name]
            pv = TAGS[TAG_NAMES.index(setpoint.pv)]
            low, high = float(setpoint.low), float(setpoint.high)
            loop = Loop(name, pv.unit, pv.description, low, high, name in self.remote)
            if start == "base" and name in self.base_handles:
                low, high = self.base_handles[name]
                loop = replace(loop, low=low, high=high, remote=True)
            loops.append(loop)
        return tuple(loops)


_SHARED_WITH_LARSSON = {
    "ReactorPressure": (-6,),
    "Production": (1, 2, 4, 8),
    "ProductG": (1, -2),
    "ReactorLevel": (-11,),
    "SeparatorLevel": (-7,),
    "StripperLevel": (-8,),
    "SteamValve": (9,),
    "RecycleValve": (5,),
    "Agitator": (12,),
}
CONTROL_LAYERS = {
    "ricker": Layer(
        {"ReactorTemperature": (-10,), "FeedA": (3,), "FeedC": (4,), **_SHARED_WITH_LARSSON},
        remote=("ReactorTemperature", "FeedA", "FeedC"),
        base_handles={
            "ReactorTemperature": (119.0, 128.0),
            "FeedA": (28.0, 36.0),
            "FeedC": (14.0, 28.0),
            "ReactorPressure": (2600.0, 2800.0),
            "ReactorLevel": (65.0, 80.0),
            "SteamValve": (0.0, 60.0),
            "RecycleValve": (0.0, 40.0),
        },
    ),
    "larsson": Layer(
        {"ReactorTemperature": (-10,), "RecycleFlow": (3,), "PurgeC": (4,), **_SHARED_WITH_LARSSON},
        remote=("ReactorTemperature", "RecycleFlow", "PurgeC"),
    ),
    "luyben": Layer(
        {
            "ReactorLevel": (2,),
            "SeparatorLevel": (11,),
            "StripperLevel": (7,),
            "ReactorPressure": (4,),
            "PurgeB": (-6,),
            "FeedA": (3,),
            "SeparatorTemperature": (-10,),
            "StripperTemperature": (9,),
            "Production": (8,),
            "ProductG": (1,),
            "RecycleValve": (5,),
            "Agitator": (12,),
        },
        remote=("ReactorLevel", "SeparatorLevel", "StripperLevel", "ReactorPressure", "PurgeB"),
        start="base",
    ),
}
