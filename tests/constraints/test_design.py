"""From studies with constraints to designs and runs, on plants whose optimum is known."""

import numpy as np
import pytest

from selfopt.core.design import load_design
from selfopt.design import design, load_study
from selfopt.design.tuning.retune import retune
from selfopt.errors import BadInput
from selfopt.history import read_history
from selfopt.simulation.closed_loop import simulate
from tests.support.commands import CONFIG, selfopt
from tests.support.constrained import CASES, copied, designed, enter_back_offs, play
from tests.support.records import write_record
from tests.support.studies import make_study

slow = pytest.mark.slow


def test_one_bottleneck_replaces_another_at_the_analytic_optimum_and_price(tmp_path):
    path = copied("bottlenecks", tmp_path, as_given=True)
    result = designed(path)
    assert "regions_unused" in result.design.provenance["warning_codes"]
    score = result.scored.perfect
    for (air,), outcome in zip(score.scenarios.d, score.outcomes, strict=True):
        best = min(100 / (0.6 + 0.02 * air), 100 / 1.02), 60 + air / 2
        assert outcome.values[:2] == pytest.approx(best, abs=1e-2)
    prices = {each.limit.name: each for each in result.limits}
    assert prices["compressor"].nominal_price == pytest.approx(10 / 1.02, rel=1e-4)
    assert prices["compressor"].active_share == pytest.approx(21 / 35, abs=0.05)
    assert prices["compressor"].suggested == pytest.approx(0.3)  # no disturbance moves it
    assert "Suggested back-off" in (path.parent / "report.html").read_text()


def test_a_nominal_point_with_no_free_input_is_designed_for(tmp_path):
    result = design(load_study(copied("williams-otto", tmp_path)))
    assert [row.required for row in result.design.constraints] == [True, True]
    assert result.scored.perfect.mean < CASES["williams-otto"][0] < result.today.perfect.mean


MODEL = """
def steady_state(v):
    a, b, c, d = v["a"], v["b"], v["c"], v["d"]
    J = (a - d) ** 2 + (b - d) ** 2 + (c - 9) ** 2
    return {"J": J, "y1": a - d + c, "y2": b - d, "p": a + b}


def dynamics(v):
    x = dict(v)

    def advance(inputs, seconds):
        for name, value in inputs.items():
            x[name] += (value - x[name]) * (1 - 2.718281828 ** (-seconds / 600))
        return steady_state(x) | {"p": (v | inputs)["a"] + x["b"]}

    return advance
"""
STUDY = """
format = 1
model = "plant.py:steady_state"
cost = "J"
constraints.p = { max = 2.004, back_off = 0.004, priority = 2 }
disturbances.d = { nominal = 0, range = [-1, 3] }
measurements = { y1 = { error = 1e-3 }, y2 = { error = 1e-3 }, p = { error = 1e-3 } }
[inputs]
a = { start = 0, limits = [-5, 5] }
b = { start = 0, limits = [-5, 5] }
c = { start = 0, limits = [0, 1] }
[design]
subset = ["y1", "y2"]
scenarios = 8
curve_up_to = 1
fallbacks = "none"
"""
RESPONSES = '[tuning.responses]\na = { lag = "10min" }\nb = { lag = "30min" }\n'


def test_an_input_that_rests_on_its_limit_needs_no_sensor_and_no_response(tmp_path):
    result = design(make_study(tmp_path, MODEL, STUDY, extra=RESPONSES))
    found, (row,) = result.design, result.design.constraints
    assert (found.inputs, found.tuned_inputs) == (["a", "b", "c"], ["a", "b"])
    assert found.resting[0].gains == pytest.approx([-1, 0, 1], abs=1e-3)
    assert result.scored.perfect.worst < 1e-6
    assert (row.priority, row.gains) == (2, pytest.approx([1, 1, 0]))
    assert row.response.lag_seconds == pytest.approx(1800, rel=0.01)  # the slowest input's
    assert max(np.divide(found.kc, found.ti_seconds)) <= row.kc / row.ti_seconds / 1.99


def test_a_constraint_that_answers_at_once_is_tuned_for_that(tmp_path):
    tuning = '[tuning]\ndynamics = "plant.py:dynamics"\nhorizon = "1h"\nperiod = "1min"\n'
    study = make_study(tmp_path, MODEL, STUDY, extra=tuning)
    assert "unsettled" not in designed(study.path).design.provenance["warning_codes"]
    run = play(study.path, 20, 0, {"d": (3, 3)}, bias=0)
    assert run.setpoints["a"][-100:] == pytest.approx(1, abs=0.01)
    assert (run.setpoints["a"] + run.setpoints["b"]).max() < 2.02


def test_hold_active_and_held_by_say_who_keeps_what(tmp_path):
    def kept(changes, extra=""):
        found = design(make_study(tmp_path, MODEL, STUDY, changes, extra)).design
        return [limit.name for limit in found.held], [row.name for row in found.constraints]

    active = {"nominal = 0, range = [-1, 3]": "nominal = 2, range = [1.5, 3]"}
    assert kept({}, "hold_active = true") == (["c"], ["p"])
    assert kept(active, "hold_active = true") == (["c", "p"], [])
    assert kept(active | {"priority = 2": 'held_by = "agent"'}, "hold_active = true") == (
        ["c"],
        ["p"],
    )
    assert kept(active | {"priority = 2": 'held_by = "plant"'}) == (["p"], [])
    with pytest.raises(BadInput, match="the agent must see p"):
        kept({"priority = 2": 'held_by = "agent"', ", p = { error = 1e-3 }": ""})


def test_a_step_test_tunes_the_constraint_too(tmp_path):
    cautious = design(make_study(tmp_path, MODEL, STUDY)).design
    rng, steps = np.random.default_rng(0), np.repeat([0, 1, 0, 0, 0, -1, 0, 0], 120)
    a, b = steps * 1.0, np.roll(steps, 240) * 1.0

    def lagged(u, lag):
        return np.convolve(u, np.diff(-np.expm1(-np.arange(-1, len(u)).clip(0) * 60 / lag)))[
            : len(u)
        ]

    columns = {"y1": lagged(a, 1200), "y2": lagged(b, 1200), "p": lagged(a + b, 300)}
    columns = {name: y + rng.normal(0, 0.003, len(y)) for name, y in columns.items()}
    record = write_record(tmp_path / "steps.csv", 60, columns | {"a": a, "b": b})
    found = retune(cautious, read_history(record), cycle=60)
    assert list(found.as_dict()["loops"]) == ["a", "b"]
    assert found.design.constraints[0].response.lag_seconds == pytest.approx(300, rel=0.1)
    # Beside a constraint kc is capped, and the integral action stays that of the lag.
    assert found.design.kc == [0.5] * 3
    assert np.divide(found.design.ti_seconds, 0.5) == pytest.approx([1200] * 3, rel=0.1)


def quadratic_study(folder, seed):
    """4 inputs, 6 measured constraints and 3 disturbances; y sees the disturbances well."""
    rng = np.random.default_rng(seed)
    root, shift, A, Ad, G = (
        rng.normal(size=s).tolist() for s in ((4, 4), (4, 3), (6, 4), (6, 3), (9, 7))
    )
    model = f"""
import numpy as np
root, shift, A, Ad, G = map(np.array, {(root, shift, A, Ad, G)})
def steady_state(v):
    u, d = np.array([v[f"u{{i}}"] for i in range(4)]), np.array([v[f"d{{i}}"] for i in range(3)])
    off = u - 1 - shift @ d
    out = {{f"g{{j}}": g for j, g in enumerate(A @ u + 0.2 * Ad @ d)}}
    out |= {{f"y{{j}}": y for j, y in enumerate(G @ np.append(u, d))}}
    return out | {{"J": off @ (root @ root.T + np.eye(4)) @ off}}
"""
    lines = ['format = 1\nmodel = "plant.py:steady_state"\ncost = "J"']
    lines += [f"inputs.u{i} = {{ start = 0, limits = [-2, 2] }}" for i in range(4)]
    lines += [f"disturbances.d{i} = {{ nominal = 0, range = [-1, 1] }}" for i in range(3)]
    lines += [f"constraints.g{j}.max = 1.5\nmeasurements.g{j}.error = 1e-3" for j in range(6)]
    lines += [f"measurements.y{j}.error = 1e-3" for j in range(9)]
    lines.append('design = { scenarios = 32, shortlist = 1, curve_up_to = 1, fallbacks = "none" }')
    return make_study(folder, model, "\n".join(lines))


@pytest.mark.parametrize("seed", [0, *(pytest.param(x, marks=slow) for x in range(1, 4))])
def test_a_random_plant_s_design_finds_every_active_set(tmp_path, seed):
    result = design(quadratic_study(tmp_path, seed))
    assert sum(0 < each.active_share < 1 for each in result.limits) >= 3
    assert not result.scored.perfect.left_out
    assert result.scored.perfect.worst < 1e-3


@pytest.mark.parametrize("name", [pytest.param(name, marks=slow) for name in CASES])
def test_from_study_to_a_ramp_with_noise_and_bias_that_keeps_the_true_limits(tmp_path, name):
    path, (most, ramps) = copied(name, tmp_path), CASES[name]
    first = designed(path)
    assert first.scored.perfect.mean <= most
    enter_back_offs(path, first)
    study, run = designed(path).study, play(path, 56, 100, ramps)
    assert (run.result.limits_passed, run.result.alarms) == ((), [])
    assert run.chatter(study) < 0.02


def test_a_released_regional_design_no_longer_drifts(tmp_path):
    F200 = play(copied("drift", tmp_path, as_given=True), 3, 0, bias=0).setpoints["F200"]
    assert F200.mean() == pytest.approx(217.7, rel=0.01)
    assert pytest.approx(217.7, rel=0.05) == F200


@slow
def test_regions_by_gsoc_lose_no_more_than_by_exact_local(tmp_path):
    result = design(load_study(copied("evaporator", tmp_path, as_given=True)))
    assert result.scored.perfect.mean < 0.25


@slow
def test_the_shipped_evaporator_is_what_its_study_gives_and_keeps_its_limits(tmp_path):
    selfopt("design", CONFIG / "evaporator/study.toml", "--out", tmp_path)
    fresh, shipped = (load_design(x / "design.json") for x in (tmp_path, CONFIG / "evaporator"))
    assert shipped.measurements == fresh.measurements
    assert shipped.prediction.biased.mean == pytest.approx(fresh.prediction.biased.mean, rel=0.05)
    result = simulate(CONFIG / "evaporator/run.toml", 100)
    assert (result.limits_passed, result.alarms) == ((), [])
