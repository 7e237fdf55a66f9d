"""For any samples, faults and gaps, and any law at all, no unsafe write leaves the step."""

import math
import random
from collections import Counter

import numpy as np
import pytest

from selfopt.control.law import Proposal
from selfopt.control.reading import Reading
from selfopt.control.sample import Sample
from selfopt.control.step import Controller
from tests.support.rig import FALLBACK, LOOP_TAGS, controller

WILD = [math.nan, math.inf, -math.inf, 1e308, -1e308, 1e39, 0.0, 10.000001, -10.0, 5e-324]
GAPS = [0.0, -7.0, 1e-9, 0.3, 1.9, 2.5, 1e6]


class RecklessLaw:
    inputs, recall_seconds = ("a", "b"), 0.0

    def __init__(self, chance):
        self.chance = chance

    def start(self, past):
        return None

    def propose(self, memory, now):
        chance = self.chance
        wild = chance.random() < 0.2
        return None, Proposal(
            {n: chance.choice(WILD) if wild else chance.gauss(0, 50) for n in "ab"}
        )


def random_controller(chance):
    checks = [{}, {"filter": "3s"}, {"spike": 5}, {"range": [-20, 20]}, {"flat_after": "9s"}]
    made = controller(
        {"kc": [chance.choice([0.1, 1e3])] * 2, "fallbacks": [FALLBACK]}
        | chance.choice([{}, {"Juu": [[2.0, 1.2], [1.2, 1.0]]}]),
        control={"mode": chance.choice(["active"] * 5 + ["advisory"]), "shed_after": "4s"},
        handshake=chance.choice([{}, {"active": None}]),
        measurements={name: chance.choice(checks) for name in ("y1", "y2", "y3")},
        setpoints={
            name: {"limits": [-chance.uniform(1, 10), chance.uniform(1, 10)]}
            | {"max_rate": f"{chance.uniform(0.01, 3)}/s"}
            | {key: None for key in LOOP_TAGS if chance.random() < 0.3}
            for name in "ab"
        },
        guards={"g": {"measurement": "p", "above": 2, chance.choice(["hold", "increase"]): ["a"]}},
    )
    return Controller(made.settings, RecklessLaw(chance)) if chance.random() < 0.3 else made


def random_readings(chance, tags):
    if chance.random() < 0.1:
        tags["enable"] = int(chance.random() < 0.8)
    for name in "ab":
        if chance.random() < 0.05:
            tags[name] = float(chance.randint(-11, 11))
        tags[f"{name}.working"] = tags[name] + (chance.random() < 0.05) * chance.gauss(0, 1)
        tags[f"{name}.remote"] = int(chance.random() < 0.95)
        for key, sign in (("low", -1), ("high", 1)):
            tags[f"{name}.{key}"] = sign * (
                12 if chance.random() < 0.8 else chance.uniform(-12, 12)
            )
            tags[f"{name}.windup_{key}"] = int(chance.random() < 0.1)
    tags |= {name: chance.gauss(0, 1.5) for name in ("y1", "y2", "y3", "p")}
    return {
        node: Reading(
            chance.choice(WILD) if chance.random() < 0.01 else value,
            "Bad" if chance.random() < 0.01 else "",
        )
        for node, value in tags.items()
    }


def check_move(tag, value, readings, elapsed, data_type):
    assert math.isfinite(value)
    assert tag.limits[0] <= value <= tag.limits[1]
    assert (
        value
        == {"Double": value, "Float": float(np.float32(value)), "Int16": int(value)}[data_type]
    )
    found = {key: readings[node] for key, node in tag.nodes().items()}
    assert not any(reading.fault for reading in found.values())
    u = found.get("working", found["node"]).value
    for origin in (u, found["node"].value):
        assert abs(value - origin) <= tag.max_rate * min(elapsed, 2.0) + 1e-12
    flag = lambda key, default: found[key].value if key in found else default  # noqa: E731
    assert flag("remote", 1)
    assert not (flag("windup_high", 0) and value > u)
    assert not (flag("windup_low", 0) and value < u)
    slack = 3e-6  # a setpoint within rounding of the file's limit may be put on it
    assert min(u, flag("low", -math.inf)) - slack <= value <= max(u, flag("high", math.inf)) + slack


@pytest.mark.parametrize("block", range(4))
def test_no_unsafe_write(block):
    seen = Counter()
    for seed in range(100 * block, 100 * block + 100):
        chance = random.Random(seed)
        agent = random_controller(chance)
        types = {name: chance.choice(["Double", "Float", "Int16"]) for name in "ab"}
        tags = {"a": 0.0, "b": 0.0, "enable": 1, "beat": 0, "active": 0}
        state, time, shed, rearmed = agent.start(), 0.0, False, False
        for _ in range(100):
            gap = chance.choice(GAPS) if chance.random() < 0.15 else 1.0
            last, time = time, time + gap
            readings = None if chance.random() < 0.02 else random_readings(chance, tags)
            standby, fault = ("yes" if chance.random() < 0.02 else "" for _ in range(2))
            sample = Sample(time, readings, types, fault, standby)
            state, decision = agent.step(state, sample)
            seen[decision.mode] += 1

            if readings is None or standby or agent.settings.control.mode == "advisory":
                assert (decision.moves, decision.active, decision.beat) == ({}, None, None)
            enable = readings["enable"] if readings else Reading(math.nan, "Bad")
            enable = None if enable.fault or not math.isfinite(enable.value) else bool(enable.value)
            if shed and rearmed and enable:
                shed = False
            rearmed = shed and (rearmed or enable is False)
            for name, value in decision.moves.items():
                assert enable and not shed and not fault
                if decision.mode != "active" and name in decision.proposal.urgent:
                    assert decision.mode == "holding"
                    assert any(state.slack < 0 for state in decision.proposal.constraints)
                elif decision.mode != "active":  # only the guard, and only its own way
                    assert (decision.mode, name) == ("holding", "a")
                    assert readings["p"].value > 2 and not readings["p"].fault
                    assert value > decision.loops["a"].setpoint
                check_move(
                    agent.settings.setpoints[name], value, readings, time - last, types[name]
                )
                seen["moves"] += 1
            shed = shed or decision.mode == "shed"
            writes = {**decision.moves, "active": decision.active, "beat": decision.beat}
            tags |= {node: value for node, value in writes.items() if value is not None}
    assert seen["moves"] > 2000
    assert len(seen) == 7  # every mode was visited
