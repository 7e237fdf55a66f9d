"""A toy plant with three regions whose optimum is known, under the pure step.

The cost is y1² + y2², with y1 = a − d and y2 = b − d + 1, subject to b ≥ 0 and p = a + b ≤ 3.
So b rests at zero below d = 1, and p is active above d = 2.
"""

from pathlib import Path

import numpy as np

from selfopt.core.design import Design
from selfopt.host.agent_file import Strategy
from selfopt.host.setup import build_controller
from tests.support.rig import Rig


def combination(inputs, measurements, H):
    count = len(inputs)
    gains = {"setpoint": [0.0] * count, "kc": [0.2] * count, "ti_seconds": [1.0] * count}
    return {"format": 1, "inputs": inputs, "measurements": measurements, "H": H} | gains


def with_twin(design):
    """y3 repeats y1."""
    names = ["y3" if name == "y1" else name for name in design["measurements"]]
    return design | {"fallbacks": [design | {"measurements": names}]}


B_LIMIT = {"name": "b", "side": "min", "value": 0.0, "input": "b", "hysteresis": 0.05}
P_LIMIT = {"name": "p", "side": "max", "value": 3.0, "input": "a", "hysteresis": 0.05}
P_LOOP = {"gain": 1.0, "kc": 0.4, "ti_seconds": 1.0}
THREE_REGIONS = with_twin(combination(["a"], ["y1"], [[1.0]])) | {
    "regions": [
        {"name": "low", "holds": {"b": "min"}, "gains": {"p": [1.0]}},
        {
            "name": "mid",
            "gains": {"b": [0.0, 1.0], "p": [1.0, 1.0]},
            "design": with_twin(combination(["a", "b"], ["y1", "y2"], [[1.0, 0.0], [0.0, 1.0]])),
        },
        {
            "name": "high",
            "holds": {"p": "max"},
            "gains": {"b": [1.0]},
            "design": with_twin(combination(["b"], ["y1", "y2"], [[-0.5, 0.5]])),
        },
    ],
    "switching": {"dwell_seconds": 5.0, "limits": [B_LIMIT, P_LIMIT | {"loop": P_LOOP}]},
}


def best(d):
    return (min(d, 2.0), min(max(d - 1, 0.0), 1.0))


class RegionRig(Rig):
    def __init__(self, design=THREE_REGIONS, noise=0.0, **changes):
        super().__init__(**changes)
        strategy = Strategy.model_construct(**dict(self.controller.settings))
        self.controller, self.warnings = build_controller(
            strategy, Design.model_validate(design), Path("agent.toml")
        )
        self.restart()
        self._noise, self._draws = noise, np.random.default_rng(0)
        self.feed = 0.0

    def restart(self):
        self.state = self.controller.start()

    @property
    def u(self):
        return (self.tags["a"], self.tags["b"])

    @property
    def switches(self):
        return [text.partition(":")[0] for text in self.events if text.startswith("region ")]

    def cycle(self, gap=1.0, **sample):
        noise = self._noise * self._draws.standard_normal(3)
        self.d = np.array([self.feed, self.feed - 1]) + noise[:2]
        self.tags["p"] = sum(self.u) + noise[2]
        return super().cycle(gap, **sample)

    def settle_at(self, feed):
        self.feed = feed
        return self.run(150)[-1]
