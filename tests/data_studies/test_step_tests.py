"""`selfopt tune` on records of plants whose responses are known."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from selfopt.core.design import Design, load_design
from selfopt.design.tuning.gains import checked_gains
from selfopt.design.tuning.retune import retune
from selfopt.design.tuning.simc import FirstOrder
from selfopt.errors import BadInput, SelfoptError
from selfopt.history import read_history
from selfopt_sim.plants.tep import dynamics, steady_state
from tests.support.commands import CONFIG, refusal, selfopt, selfopt_json
from tests.support.records import tennessee_eastman_record, write_record
from tests.support.studies import write_study

FILES = Path(__file__).parents[1] / "history" / "files"
PERIOD = 60.0
SECONDS = PERIOD * np.arange(1800)
# Gain, lag and delay of each c. The first delay is no whole number of samples.
TRUTH = {"a": (1.2, 1500.0, 330.0), "b": (0.8, 2400.0, 900.0)}
# Hour and size.
STEPS = {"a": [(2, 1), (6, -2), (10, 1)], "b": [(14, -20), (19, 40), (24, -20)]}
H = np.array([[0.5, -0.25], [2.0, 4.0]])
DESIGN = {
    "format": 1,
    "inputs": ["a", "b"],
    "measurements": ["y1", "y2"],
    "H": H.tolist(),
    "setpoint": [3.0, 1.0],
    "kc": [0.2, 0.2],
    "ti_seconds": [7200, 7200],
}


def plant(steps=STEPS, truth=TRUTH, noise=0.0, seed=0, seconds=SECONDS):
    """In closed form. A step in one input also makes the other's c swing and come back."""

    def answer(name, gain, lag, delay):
        since = [(size, np.maximum(seconds - 3600 * hour - delay, 0)) for hour, size in steps[name]]
        return sum(gain * size * -np.expm1(-t / lag) for size, t in since) + 0 * seconds

    def swing(name, size):
        return answer(name, size, 400, 0) - answer(name, size, 2000, 0)

    c = np.column_stack([answer("a", *truth["a"]), answer("b", *truth["b"])])
    c += np.column_stack([swing("b", 0.02), swing("a", 6.0)])
    c += noise * np.array([1, 20]) * np.random.default_rng(seed).standard_normal(c.shape)
    y1, y2 = np.linalg.solve(H, c.T) + 50
    u = {n: sum(s * (seconds >= 3600 * h) for h, s in steps[n]) + 0 * seconds for n in steps}
    return {"a": 5 + u["a"], "b": 300 + u["b"], "y1": y1, "y2": y2}


def tuned(folder, columns, period=PERIOD, design=DESIGN, **options):
    history = read_history(write_record(folder / "steps.csv", period, columns))
    return retune(Design.model_validate(design), history, **options)


def assert_recovered(found, gain, times):
    for response, (true_gain, lag, delay) in zip(found.responses, TRUTH.values(), strict=True):
        assert response.model.gain == pytest.approx(true_gain, rel=gain)
        assert response.model[1:] == pytest.approx((lag, delay), abs=times * lag)


def test_a_clean_record_gives_the_plant_and_simc(tmp_path):
    found = tuned(tmp_path, plant(), cycle=120, closed_loop_time=3000)
    assert_recovered(found, gain=0.003, times=0.01)
    gain, lag, delay = np.array(list(TRUTH.values())).T
    assert found.design.kc == pytest.approx(lag / gain / (3000 + delay + 60), rel=0.01)
    assert found.design.ti_seconds == pytest.approx(lag, rel=0.01)
    assert found.warnings == []
    swing = 6 * (np.exp(-900 / 2000) - np.exp(-900 / 400))
    assert found.responses[1].to_steps(np.array([900.0]))[0, 0] == pytest.approx(swing, rel=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_noise_drift_spikes_and_missing_samples(tmp_path, seed):
    columns, rng = plant(noise=0.1, seed=seed), np.random.default_rng(seed)
    columns["y1"] += 2 * SECONDS / SECONDS[-1]  # as large as the answer to a step
    for values in columns.values():
        values[rng.choice(len(values), 90)] = np.nan
    columns["y2"][700:760] = np.nan
    columns["y1"][rng.choice(len(SECONDS), 5)] = -9999
    assert_recovered(tuned(tmp_path, columns), gain=0.05, times=0.1)


def test_one_step_in_each_input_is_enough(tmp_path):
    found = tuned(tmp_path, plant({"a": [(3, -1)], "b": [(14, 20)]}, noise=0.02))
    assert_recovered(found, gain=0.05, times=0.1)


def test_a_long_record_that_wanders(tmp_path):
    seconds = 20.0 * np.arange(27_000)
    steps = {n: [(h + 30 * k, s) for k in range(5) for h, s in own] for n, own in STEPS.items()}
    columns = plant(steps, noise=0.1, seconds=seconds)
    columns["y1"] += 3 * np.sin(seconds / 60_000)
    assert_recovered(tuned(tmp_path, columns, period=20), gain=0.05, times=0.1)


def test_setpoints_stored_on_change_in_a_long_table(tmp_path):
    lines = ["Tag,Time (s),Value"]
    for tag, values in plant().items():
        kept = np.flatnonzero(np.diff(values, prepend=0) if tag in STEPS else values)
        lines += [f"{tag},{SECONDS[row]},{values[row]}" for row in kept]
    (tmp_path / "long.csv").write_text("\n".join(lines))
    found = retune(Design.model_validate(DESIGN), read_history(tmp_path / "long.csv"))
    assert_recovered(found, gain=0.003, times=0.01)
    assert found.warnings == []


def test_a_step_made_during_a_gap_is_left_out(tmp_path):
    columns = plant(noise=0.02)
    columns["a"][340:400] = np.nan
    found = tuned(tmp_path, columns)
    assert "a moved during a gap that ends at 2024-03-13 12:40" in found.warnings[0]
    assert_recovered(found, gain=0.05, times=0.1)


def test_a_low_gain_is_reported_and_does_not_make_the_loop_fierce(tmp_path):
    found = tuned(tmp_path, plant(truth=TRUTH | {"a": (0.5, 1500, 330)}), closed_loop_time=3000)
    assert "c answers a with a gain of 0.5" in found.warnings[0]
    assert found.design.kc[0] < 1500 / 3330


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (plant(STEPS | {"b": []}), "b is never stepped"),
        (plant() | {"b": np.random.default_rng(0).normal(size=1800)}, "b is never stepped"),
        (plant({"a": [(5, 1)], "b": [(5, 20)]}), "a and b always move together"),
        (plant(truth=TRUTH | {"a": (0, 1500, 0)}, noise=0.1), "c to a is lost in noise"),
        (plant(STEPS | {"b": [(29.5, 20)]}), "settled"),
        ({n: v for n, v in plant().items() if n != "y2"}, "--column y2=TAG"),
        (plant() | {"y2": np.full(1800, np.nan)}, "'y2' holds no number"),
        (plant() | {"y2": np.r_[1.0:6, np.full(1795, np.nan)]}, "usable samples"),
        ({n: v[::200] for n, v in plant().items()}, "usable samples"),
        ({n: v[:1] for n, v in plant().items()}, "never stepped"),
        (plant() | {"y1": np.ones(1800), "y2": np.ones(1800)}, "lost in noise"),
    ],
)
def test_a_record_that_cannot_tell_is_refused(tmp_path, columns, message):
    with pytest.raises(BadInput, match=f"steps.csv: .*{message}"):
        tuned(tmp_path, columns)


def test_a_gain_of_the_wrong_sign_gives_no_design(tmp_path):
    with pytest.raises(SelfoptError, match=r"gain of -1.2 .* the wrong way"):
        tuned(tmp_path, plant(truth=TRUTH | {"a": (-1.2, 1500, 330)}))


def test_loops_that_fight_each_other_give_no_design(tmp_path):
    mixed = np.array([[1, 0.1], [40, 1]]) @ H  # each gain is right, but the determinant is negative
    with pytest.raises(SelfoptError, match="do not settle together"):
        tuned(tmp_path, plant(), design=DESIGN | {"H": mixed.tolist()})


def test_each_fallback_is_fitted_slowed_or_removed(tmp_path):
    columns = plant()
    columns |= {"twin": columns["y1"] + 7, "mirror": -columns["y2"]}
    spares = {"y1": ["twin", "y2"], "y2": ["y1", "mirror"], "y3": ["y1", "absent"]}
    fallbacks = [DESIGN | {"without": n, "measurements": own} for n, own in spares.items()]
    found = tuned(tmp_path, columns, design=DESIGN | {"fallbacks": fallbacks})
    assert [result for _, result in found.fallbacks] == ["fitted", "removed", "slowed"]
    fitted, slowed = found.design.fallbacks
    assert fitted.kc == pytest.approx(found.design.kc, rel=1e-3)
    assert slowed.without == "y3"
    assert (np.array(slowed.kc) < 0.65 * np.array(found.design.kc)).all()


def test_a_c_whose_gain_varies_is_still_tuned_for_its_highest(tmp_path):
    def varying(highest):
        return DESIGN | {"predicted": {"terms": {"gains": [0.5, highest]}}}

    plain = np.array(tuned(tmp_path, plant()).design.kc)
    found = tuned(tmp_path, plant(), design=varying(2) | {"fallbacks": [varying(4), varying(0.9)]})
    for own, divisor in zip([found.design, *found.design.fallbacks], (2, 4, 1), strict=True):
        assert own.kc == pytest.approx(plain / divisor)


def test_the_command_changes_only_the_gains_and_replaces_no_file(tmp_path):
    columns = plant(noise=0.02)
    columns["TI 1.PV"] = columns.pop("y1")
    record, design = write_record(tmp_path / "steps.csv", PERIOD, columns), tmp_path / "design.json"
    text = json.dumps(
        DESIGN | {"provenance": {"warnings": ["gains are a cautious guess", "other"]}}
    )
    design.write_text(text)
    command = ("tune", design, record, "--column", "y1=TI 1.PV")
    assert "Nothing was written" in selfopt(*command).stdout
    assert "exists" in refusal(*command, "--out", design)
    printed = selfopt_json(*command, "--out", tmp_path / "tuned.json")
    assert design.read_text() == text
    saved = json.loads((tmp_path / "tuned.json").read_text())
    assert saved["kc"] == [loop["kc"] for loop in printed["loops"].values()] != DESIGN["kc"]
    assert [saved[key] for key in ("H", "setpoint")] == [DESIGN["H"], DESIGN["setpoint"]]
    assert saved["provenance"]["warnings"] == ["other"]
    assert "several regions" in refusal("tune", CONFIG / "recycle/design-regions.json", record)


def test_gains_from_a_noisy_tennessee_eastman_record_hold_c_on_the_plant(tmp_path):
    earlier = load_design(CONFIG / "tep/design.json").model_copy(update={"fallbacks": []})
    start = {name: earlier.provenance["nominal"][name] for name in earlier.inputs}
    spells = [(25, {name: u + move}) for name, u in start.items() for move in (1, -1, 0)]
    record = tennessee_eastman_record(tmp_path / "steps.csv", [(15, {}), *spells], seed=5)
    found = retune(earlier, read_history(record)).design
    advance, u = dynamics(start), np.array(list(start.values()))
    wanted = np.dot(found.H, [steady_state(start)[name] for name in found.measurements]) + 0.1
    errors = [np.full(3, -0.1)] * 2
    for _ in range(600):
        u -= found.kc * (errors[-1] - errors[-2] + errors[-1] * 360 / found.ti_seconds)
        y = advance(dict(zip(found.inputs, u, strict=True)), 360)
        errors.append(np.dot(found.H, [y[name] for name in found.measurements]) - wanted)
    assert np.abs(errors[-100:]).max() < 0.005


def with_a_tail(share, slow, noise, seed):
    """Of a's gain of 1, `share` comes with a lag of `slow` seconds, and the rest in 10 minutes."""
    steps = {"a": [(2, 1), (10, -1)], "b": [(18, 20), (24, -20)]}
    quick = plant(steps, TRUTH | {"a": (1 - share, 600, 120)}, noise, seed)
    late, none = (plant(steps, TRUTH | {"a": (gain, slow, 120)}) for gain in (share, 0))
    return quick | {name: quick[name] + late[name] - none[name] for name in ("y1", "y2")}


@pytest.mark.parametrize(("share", "slow", "noise"), [(0.4, 9000, 0.02), (0.35, 25_000, 0.002)])
def test_a_slow_tail_counts_in_the_gain(tmp_path, share, slow, noise):
    loops = tuned(tmp_path, with_a_tail(share, slow, noise, seed=3)).as_dict()["loops"]
    assert loops["a"]["gain"] == pytest.approx(1, rel=0.06)
    assert loops["a"]["tail"] == pytest.approx({"gain": share, "lag_seconds": slow}, rel=0.2)
    assert loops["b"]["tail"] is None


@pytest.mark.parametrize("scale", [0.35, 0.1])
def test_a_clean_loop_of_low_gain_is_tuned_with_a_warning(scale):
    earlier = load_design(FILES / "design.json")
    earlier = earlier.model_copy(update={"H": (scale * np.array(earlier.H)).tolist()})
    found = retune(earlier, read_history(FILES / "steps.csv"), cycle=60)
    (warning,) = found.warnings
    assert f"gain of {scale:g} where" in warning
    assert 0.5 < found.design.kc[0] < 1


def test_loops_that_overshoot_only_when_stepped_together_are_slowed():
    fits, seconds = [FirstOrder(1.0, 600.0, 300.0)] * 2, 60.0 * np.arange(1, 200)
    swing = 2.5 * (np.exp(-seconds / 3000) - np.exp(-seconds / 300))
    responses = np.multiply.outer(fits[0].step_response(seconds), np.eye(2))
    responses[:, 0, 1] = swing
    alone, together = (checked_gains(fits, responses, 60, None, together=t) for t in (False, True))
    assert alone[3] and together[3]
    assert together[0][0] < alone[0][0]
    assert together[2].overshoot <= 0.3


@pytest.mark.slow
def test_the_report_is_rewritten_and_other_keys_of_the_design_stay(tmp_path):
    folder = tmp_path / "out"
    selfopt("design", write_study(tmp_path), "--out", folder)
    before = (folder / "report.html").read_text(encoding="utf-8")
    record = shutil.copy(FILES / "deadband_steps.csv", tmp_path / "a<b.csv")
    printed = selfopt_json("tune", folder / "design.json", record, "--out", folder / "tuned.json")
    after = (folder / "report.html").read_text(encoding="utf-8")
    assert printed["report"] == str(folder / "report.html")
    assert "a cautious guess" in before and "a cautious guess" not in after
    assert "is compressed" in after and "a&lt;b.csv" in after
    assert f">{printed['loops']['u']['kc']:.3g}<" in after
    assert re.findall("<h2>.*", after) == re.findall("<h2>.*", before)
    earlier, saved = (json.loads((folder / n).read_text()) for n in ("design.json", "tuned.json"))
    for key in earlier.keys() - {"kc", "ti_seconds", "provenance", "fallbacks"}:
        assert saved[key] == earlier[key]
    selfopt("tune", folder / "tuned.json", FILES / "steps.csv", "--out", folder / "again.json")
    assert "is compressed" not in (folder / "report.html").read_text(encoding="utf-8")


def test_a_report_of_something_else_is_left_alone(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    selfopt("tune", FILES / "design.json", FILES / "steps.csv", "--out", tmp_path / "tuned.json")
    assert (tmp_path / "report.html").read_text() == "mine"
    assert "Earlier kc" in (tmp_path / "tuned.html").read_text(encoding="utf-8")
