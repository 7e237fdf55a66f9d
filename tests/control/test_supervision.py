"""Caution and trust on a linear toy plant, with noise, through the whole step."""

import numpy as np
import pytest

from selfopt.control.laws.soc import SelfOptimizing
from selfopt.control.step import Controller
from selfopt.control.supervision.supervisor import Supervisor
from selfopt.core.design import Design
from tests.support.rig import DESIGN, FALLBACK, Rig

# By a, b, d1 and d2, each of which runs from −2 to 2 in the design. The optimum is u = d.
GAINS = {
    "y1": [1, 0, -1, 0],
    "y2": [0, 1, 0, -1],
    "y3": [1, 0, -1, 0],
    "s1": [0, 0, 1, 0],
    "s2": [0, 0, 0, 1],
    "s3": [1, 1, 1, -1],
    "s4": [-1, 2, 1, 1],
    "s5": [2, -1, 1, 2],
}
SIGMA = 0.05


def known(gains):
    reach = 2.0 * np.abs(gains).sum()
    return {"low": -reach, "high": reach, "error": SIGMA, "fit": [0, *(2.0 * g for g in gains)]}


SUPERVISION = {
    "variables": ["a", "b", "d1", "d2"],
    "degree": 1,
    "measurements": {name: known(gains) for name, gains in GAINS.items()},
    "setpoints": {"a": known([1, 0, 0, 0]), "b": known([0, 1, 0, 0])},
    "optimum": {"a": [-2, 2], "b": [-2, 2]},
    "restless_loss": 0.05,
}
TUNED = {"kc": [0.2, 0.2], "ti_seconds": [4.0, 4.0], "Juu": [[1, 0], [0, 1]]}


class Plant(Rig):
    """The loop's time is 20 cycles. `tamper` changes the readings on their way to the agent."""

    def __init__(self, sensors=tuple(GAINS), supervised=True, noise=0.2, **changes):
        tags = {name: {"node": name} for name in sensors} | {"p": {"node": "p"}}
        tags |= {name: None for name in ("y3",) if name not in sensors}
        retreat = {name: {"retreat": 0.0} for name in "ab"}
        super().__init__(measurements=tags, setpoints=retreat, **changes)
        extra = {"supervision": SUPERVISION} if supervised else {}
        fallbacks = [FALLBACK | TUNED] if "y3" in sensors else []
        design = Design.model_validate(DESIGN | TUNED | extra | {"fallbacks": fallbacks})
        settings, law = self.controller.settings, SelfOptimizing(design, 5.0)
        self.controller = Controller(settings, law, Supervisor(settings, design, law.needs))
        self.d[:], self.sign, self.noise = 0.0, np.ones(2), noise * SIGMA
        self.tamper, self.chance, self.alarms = lambda y: {}, np.random.default_rng(1), []

    def cycle(self, gap=1.0, **sample):
        x = [*(self.sign * [self.tags["a"], self.tags["b"]]), *self.d]
        y = {n: np.dot(g, x) + self.chance.normal(0, self.noise) for n, g in GAINS.items()}
        self.forced = y | self.tamper(y)
        step = super().cycle(gap, **sample)
        self.alarms += [event.code for event in step.events if event.alarm]
        return step


def test_a_healthy_plant_is_followed_at_full_speed_even_beyond_the_design():
    plant = Plant()
    for k in range(500):
        plant.d[:] = np.array([3.5, -3.0]) * min(k / 400, 1)
        assert plant.cycle().review.pace > 0.9
    assert not plant.alarms and (plant.tags["a"], plant.tags["b"]) == pytest.approx(
        plant.d, abs=0.03
    )


def test_it_slows_while_the_optimum_swings_and_speeds_up_by_itself():
    travel = {}
    for caution in (False, True):
        plant, path = Plant(supervision={"caution": caution}), []
        for k in range(400):
            plant.d[0] = 2 * np.sin(k / 10)
            step = plant.cycle()
            path.append(plant.tags["a"])
        travel[caution] = np.ptp(path[200:])
    assert travel[True] < travel[False] / 5
    assert [x.code for x in step.review.findings] == ["caution"] and not plant.alarms
    plant.d[0] = 1
    assert plant.run(800)[-1].review.pace > 0.95 and plant.tags["a"] == pytest.approx(1, abs=0.03)
    assert "the plant is calm again: full speed" in plant.events


@pytest.mark.parametrize(
    ("code", "reading"),
    [
        ("out_of_envelope", lambda y, k: y + 273),
        ("frozen", lambda y, k: 0.01),
        ("drift", lambda y, k: y + 25 * SIGMA),
        ("drift", lambda y, k: y - k * SIGMA / 10),
    ],
)
def test_a_wrong_sensor_is_named_done_without_and_trusted_again(code, reading):
    plant = Plant()
    plant.run(50)
    plant.tamper = lambda y: {"y1": reading(y["y1"], plant.time - 50)}
    step = plant.run(500)[-1]
    assert {name: why.code for name, why in step.review.distrusted.items()} == {"y1": code}
    assert plant.alarms == [code, "fallback"] and step.mode == "active"
    assert plant.tags["a"] == pytest.approx(0, abs=0.05)
    plant.tamper = lambda y: {}
    assert not plant.run(60)[-1].proposal.fallback


def test_swapped_tags_are_both_named_and_it_retreats():
    plant = Plant()
    plant.d[:] = 1, -1
    plant.run(300)
    plant.tamper = lambda y: {"y2": y["s1"], "s1": y["y2"]}
    steps = plant.run(40)
    assert {"y2"} in [set(step.review.distrusted) for step in steps]
    assert steps[-1].mode == "shed" and (plant.tags["a"], plant.tags["b"]) == (0, 0)


@pytest.mark.parametrize(
    ("errors", "code", "mode"),
    [({"s3": 1, "s4": -1}, "mismatch", "active"), ({"y1": 1, "y2": 1}, "costly_mismatch", "shed")],
)
def test_a_plant_that_does_not_match_blames_no_sensor(errors, code, mode):
    plant = Plant()
    plant.run(30)
    plant.tamper = lambda y: {name: y[name] + error for name, error in errors.items()}
    steps = plant.run(100)
    assert code in plant.alarms and steps[-1].mode == mode
    assert not any(step.review.distrusted for step in steps)


@pytest.mark.parametrize(
    ("sensors", "gain", "code"),
    [
        (GAINS, -1, "not_following"),
        (["y1", "y2"], -1, "unanswered"),
        (["y1", "y2"], 0, "unanswered"),
    ],
)
def test_a_reversed_or_broken_loop_is_found_with_or_without_spare_sensors(sensors, gain, code):
    plant = Plant(sensors)
    plant.sign[0], plant.d[0] = gain, 0.3
    assert plant.run(400)[-1].mode == "shed"
    assert plant.alarms[0] == code and plant.tags["a"] == 0


def test_a_fast_ramp_is_tested_and_passes():
    plant = Plant(["y1", "y2"], supervision={"caution": False})
    for k in range(400):
        plant.d[0] = min(k / 20, 4)
        plant.cycle()
    assert any(text.startswith("testing a") for text in plant.events)
    assert not plant.alarms and plant.tags["a"] == pytest.approx(4, abs=0.03)


@pytest.mark.parametrize("quantum", [0, 0.1])
def test_a_reading_without_noise_or_with_coarse_steps_may_come_to_rest(quantum):
    plant = Plant(noise=0.2 if quantum else 0)
    plant.d[0] = 0.05
    if quantum:
        plant.tamper = lambda y: {"s1": quantum * round(y["s1"] / quantum)}
    plant.run(200)
    plant.d[0] = 0.0
    assert not any(step.review.findings for step in plant.run(900)) and not plant.alarms


def test_no_sensor_is_blamed_where_the_surrogate_was_never_fitted(monkeypatch):
    monkeypatch.setitem(SUPERVISION, "reach", [[0, 2, 0, -2, 0]])  # |a − d1| up to 1
    plant = Plant(control={"mode": "advisory"})
    plant.tamper = lambda y: {"y2": y["y2"] + 2}
    plant.put(a=1.5)
    assert not plant.run(50)[-1].faults and not plant.alarms
    plant.put(a=0.0)
    assert set(plant.run(50)[-1].faults) == {"y2"}


def test_a_frozen_guard_is_blind():
    plant = Plant(guards={"g": {"measurement": "s3", "above": 5, "decrease": ["a"]}})
    plant.run(50)
    plant.tamper = lambda y: {"s3": 0.0}
    assert plant.run(20)[-1].loops["a"].restraint.code == "guard_blind"


def test_an_earlier_design_is_not_supervised_and_says_so_once():
    plant = Plant(supervised=False)
    plant.run(50)
    plant.tamper = lambda y: {"y1": 0.5}
    assert plant.run(50)[-1].mode == "active" and not plant.alarms
    assert sum("no data for supervision" in text for text in plant.events) == 1


@pytest.mark.parametrize("wild", [1e308, -1e308, 1e150, 5e-324])
def test_any_number_is_survived(wild):
    for trust in (True, False):
        plant = Plant(supervision={"trust": trust})
        plant.run(20)
        plant.tamper = lambda y: dict.fromkeys(y, wild)
        plant.run(3)
        plant.tamper = lambda y: {}
        assert 0.05 <= plant.run(300)[-1].review.pace <= 1


@pytest.mark.parametrize("trust", [True, False])
@pytest.mark.parametrize("wild", [3e38, -1e308])
def test_one_wild_reading_of_a_setpoint_leaves_no_trace(wild, trust):
    plant = Plant(supervision={"trust": trust})
    plant.run(50)
    plant.tamper = lambda y: {"a.working": wild}
    plant.cycle()
    plant.tamper = lambda y: {}
    steps = plant.run(40)[3:]
    assert all(step.mode == "active" and step.review.pace > 0.9 for step in steps)


def test_a_fallback_that_is_still_in_use_is_supervised_when_the_main_sensor_returns():
    plant = Plant()
    plant.run(50)
    plant.faults["y1"] = "Bad"
    plant.run(5)
    plant.tamper = lambda y: {"y3": y["y3"] + 273}
    assert plant.run(2)[-1].mode == "holding"
    del plant.faults["y1"]
    steps = plant.run(4)
    assert all(step.mode == "active" and not step.proposal.fallback for step in steps)
    assert plant.tags["a"] == pytest.approx(0, abs=0.05)
