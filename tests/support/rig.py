"""The pure step wired to a toy DCS that is only a dict."""

import numpy as np

from selfopt.control.laws.soc import SelfOptimizing
from selfopt.control.reading import Reading
from selfopt.control.sample import Sample
from selfopt.control.settings import StepSettings
from selfopt.control.step import Controller
from selfopt.core.design import Design

# y = u − d, so c = y holds u at d. y3 repeats y1, for the fallback.
DESIGN = {
    "format": 1,
    "inputs": ["a", "b"],
    "measurements": ["y1", "y2"],
    "H": [[1.0, 0.0], [0.0, 1.0]],
    "setpoint": [0.0, 0.0],
    "kc": [0.5, 0.5],
    "ti_seconds": [2.0, 2.0],
}
FALLBACK = DESIGN | {"measurements": ["y3", "y2"]}
LOOP_TAGS = ("working", "remote", "windup_high", "windup_low", "low", "high")


def merged(base, changes):
    result = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if nested else value
    return {key: value for key, value in result.items() if value is not None}


def controller(design=None, **changes):
    loops = {
        name: {"node": name, "limits": [-10, 10], "max_rate": "1/s"}
        | {key: f"{name}.{key}" for key in LOOP_TAGS}
        for name in "ab"
    }
    tables = {
        "cycle": {"period": "1s"},
        "control": {"method": "soc", "mode": "active", "shed_after": "10s"},
        "handshake": {"enable": "enable", "heartbeat": "beat", "active": "active"},
        "measurements": {name: {"node": name} for name in ("y1", "y2", "y3", "p")},
        "setpoints": loops,
    }
    settings = StepSettings.model_validate(merged(tables, changes))
    design = Design.model_validate(DESIGN | (design or {}))
    return Controller(settings, SelfOptimizing(design, settings.switch_back_after))


class Rig:
    def __init__(self, design=None, types=None, **changes):
        self.controller = controller(design, **changes)
        self.state = self.controller.start()
        self.types = types or {}
        self.time = 0.0
        self.d = np.array([2.0, -3.0])
        self.tags = {"enable": 1, "beat": 0, "active": 0, "p": 0.0, "scan": 0}
        for name in "ab":
            self.tags |= {name: 0.0, f"{name}.remote": 1, f"{name}.low": -10, f"{name}.high": 10}
            self.tags |= {f"{name}.windup_high": 0, f"{name}.windup_low": 0}
        self.forced, self.faults, self.stamps, self.deaf = {}, {}, {}, set()
        self.events = []

    def put(self, **_by_node):
        self.tags |= {node.replace("__", "."): value for node, value in _by_node.items()}

    def cycle(self, gap=1.0, **sample):
        self.time += gap
        tags = self.tags
        y1, y2 = (np.array([tags["a"], tags["b"]]) - self.d).tolist()
        values = tags | {"y1": y1, "y2": y2, "y3": y1, "a.working": tags["a"]}
        values |= {"b.working": tags["b"]} | self.forced
        readings = {
            node: Reading(value, self.faults.get(node, ""), self.stamps.get(node))
            for node, value in values.items()
        }
        self.state, decision = self.controller.step(
            self.state, Sample(self.time, readings, self.types, **sample)
        )
        writes = {**decision.moves, "active": decision.active, "beat": decision.beat}
        tags |= {n: v for n, v in writes.items() if v is not None and n not in self.deaf}
        self.events += [event.text for event in decision.events]
        return decision

    def run(self, cycles, gap=1.0):
        return [self.cycle(gap) for _ in range(cycles)]

    def disconnect(self):
        self.state, decision = self.controller.step(
            self.state, Sample(self.time, None, fault="cut")
        )
        return decision
