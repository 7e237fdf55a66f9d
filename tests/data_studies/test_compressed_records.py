"""Records stored by exception give the answers of the records that they were made from."""

import json
from pathlib import Path

import numpy as np
import pytest

from selfopt.core.design import load_design
from selfopt.design import assess, design, load_study
from selfopt.design.tuning.retune import retune
from selfopt.errors import BadInput
from selfopt.history import ReadOptions, read_history, resample, summarise
from selfopt.host.setup import load_setup
from selfopt.replay.data_file import replay_data_file
from tests.support.commands import refusal, selfopt, selfopt_json
from tests.support.compression import deadband, swinging_door, write_long
from tests.support.mock_dcs import write_agent_file
from tests.support.studies import make_study, write_study

FILES = Path(__file__).parents[1] / "history" / "files"
WAYS = {"hold": deadband, "linear": swinging_door}
SIGMA = 0.01
# Each way at each deviation, in σ. The slow tier takes more seeds.
CASES = [
    pytest.param(way, sigmas, seed, marks=[pytest.mark.slow] * (seed > 200 or sigmas != 3))
    for way in WAYS
    for sigmas in range(1, 7)
    for seed in (200, 201, 202)
]


def compressed(folder, period, columns, way, deviation, longest=None):
    kept = {tag: WAYS[way](values, deviation, longest) for tag, values in columns.items()}
    return write_long(folder / "plant.csv", period, columns, kept)


def operation(rng):
    """Three levels of d in a random order, for random times, with ramps between them."""
    levels, minutes = rng.permutation([0.0, 0.8, -0.5, 0.0]), rng.integers(400, 900, 4)
    ramp = int(rng.integers(1, 30))
    d = np.repeat(levels, minutes)
    d = np.convolve(np.pad(d, (ramp - 1, 0), "edge"), np.ones(ramp) / ramp, "valid")
    shares = {level: minutes[levels == level].sum() / minutes.sum() for level in set(levels)}
    noise = rng.normal(0, SIGMA, (2, len(d)))
    return {"d": d + noise[0], "u": np.full(len(d), 0.1), "J": (0.1 - d) ** 2 + noise[1]}, shares


def recovered_operation(folder, way, sigmas, seed):
    """The largest error in a share of time, and the relative error in the loss."""
    rng = np.random.default_rng([seed, sigmas])
    columns, shares = operation(rng)
    longest = [None, 240, 480][seed % 3]
    kept = {tag: WAYS[way](values, sigmas * SIGMA, longest) for tag, values in columns.items()}
    # An export ends with the value at its end, or nothing could show how long the last spell was.
    kept = {tag: np.union1d(places, [len(columns["d"]) - 1]) for tag, places in kept.items()}
    found = assess(load_study(write_study(folder), write_long(folder / "a.csv", 60, columns, kept)))
    found, seen = found.as_dict(), dict.fromkeys(shares, 0.0)
    for scenario in found["scenarios"]:
        nearest = min(shares, key=lambda level: abs(level - scenario["disturbances"]["d"]))
        seen[nearest] += scenario["probability"]
    loss = sum(share * (0.1 - level) ** 2 for level, share in shares.items())
    assert any("compressed" in text for text in found["warnings"])
    worst = max(abs(seen[level] - shares[level]) for level in shares)
    return worst, found["mean_loss"] / loss - 1, len(found["scenarios"])


@pytest.mark.parametrize(("way", "sigmas", "seed"), CASES)
def test_shares_of_time_and_loss_survive_compression(tmp_path, way, sigmas, seed):
    share, loss, _ = recovered_operation(tmp_path, way, sigmas, seed)
    assert share < 0.05
    assert abs(loss) < 0.15


def recovered_step(folder, way, sigmas, seed):
    """The relative errors in the gain and the lag."""
    rng = np.random.default_rng([seed, sigmas])
    gain, lag, delay = rng.uniform(0.8, 1.3), rng.uniform(20, 40), rng.uniform(2, 10)
    minutes = np.arange(1200) / 2
    since = [np.maximum(minutes - start - delay, 0) for start in (100, 350)]
    x = gain * (np.exp(-since[1] / lag) - np.exp(-since[0] / lag))
    noise = rng.normal(0, SIGMA, (2, len(x)))
    u = 1.0 * ((minutes >= 100) & (minutes < 350))
    columns = {"u": u, "y1": 3 * x + noise[0], "y2": x + noise[1]}
    history = read_history(compressed(folder, 30, columns, way, sigmas * SIGMA))
    found = retune(load_design(FILES / "design.json"), history, cycle=60)
    assert any("compress" in text for text in found.warnings)
    model = found.responses[0].model
    return model.gain / gain - 1, model.lag / (60 * lag) - 1


@pytest.mark.parametrize(("way", "sigmas", "seed"), CASES)
def test_gain_and_lag_survive_compression(tmp_path, way, sigmas, seed):
    gain, lag = recovered_step(tmp_path, way, sigmas, seed)
    # At 4 σ and more this H leaves c uncertain by over a tenth of the step, as the warning says.
    assert max(abs(gain), abs(lag)) < (0.2 if sigmas < 4 else 0.5)


@pytest.mark.parametrize("name", ["deadband_operation.csv", "swinging_door_operation.csv"])
def test_quiet_spells_are_the_scenarios(tmp_path, name):
    found = assess(load_study(write_study(tmp_path), FILES / name)).as_dict()
    shares = {round(s["disturbances"]["d"], 1): s["probability"] for s in found["scenarios"]}
    # The deadband's last point is three hours before the end of the last spell.
    assert shares == pytest.approx({0: 0.5, 0.8: 0.25, -0.5: 0.25}, abs=0.055)
    assert len(found["scenarios"]) == 3
    assert found["mean_loss"] == pytest.approx(0.217, rel=0.05)


@pytest.mark.slow
def test_a_design_from_a_compressed_record(tmp_path):
    result = design(load_study(write_study(tmp_path), FILES / "swinging_door_operation.csv"))
    assert result.design_scenarios == 3


@pytest.mark.parametrize(
    ("name", "way"),
    [
        ("deadband_steps", "hold"),
        ("deadband_steps_mild", "hold"),
        ("swinging_door_steps", "linear"),
    ],
)
def test_compressed_step_tests(name, way):
    history = read_history(FILES / f"{name}.csv")
    assert {own.interpolation for own in history.storage.values()} == {way}
    found = retune(load_design(FILES / "design.json"), history, cycle=60).as_dict()
    loop = found["loops"]["u"]
    assert loop["gain"] == pytest.approx(1, rel=0.06)
    assert loop["lag_seconds"] == pytest.approx(1800, rel=0.12)
    assert loop["delay_hidden"] == (way == "hold")
    assert loop["delay_hidden"] or loop["delay_seconds"] == pytest.approx(300, abs=60)
    assert "is compressed" in found["warnings"][0]


def test_the_summary_weighs_by_time_and_gives_no_noise():
    path = FILES / "swinging_door_operation.csv"
    d = selfopt_json("history", path)["tags"]["d"]
    assert (d["noise"], d["gaps"], d["interpolation"]) == (None, 0, "linear")
    assert d["time_weighted_mean"] == pytest.approx(0.25 * 0.8 - 0.25 * 0.5, abs=0.005)
    assert d["mean"] == pytest.approx(np.mean(read_history(path).good_samples("d")[1]))
    assert "hidden" in selfopt("history", path).stdout


def test_the_user_chooses_how_to_read_between_points():
    def read(*flags):
        tags = selfopt_json("history", FILES / "deadband_operation.csv", *flags)["tags"]
        return tags["d"], tags["J"]

    d, cost = read("--interpolation", "linear", "--interpolation", "J=none")
    assert (d["interpolation"], cost["interpolation"]) == ("linear", None)
    assert cost["gaps"] > 0
    d, _ = read("--max-gap", "4h")
    assert d["longest_gap_seconds"] == pytest.approx(8 * 3600, rel=0.02)
    path = FILES / "deadband_operation.csv"
    assert "did you mean 'J'" in refusal("history", path, "--interpolation", "J.=hold")


def test_noise_is_not_taken_from_a_compressed_tag(tmp_path):
    extra = f"[history]\nfile = {json.dumps(str(FILES / 'deadband_steps.csv'))}\nnoise = true\n"
    with pytest.raises(BadInput, match="compressed, which hides its noise; add error"):
        make_study(tmp_path, changes={"error = 0.1": ""}, extra=extra)
    study = make_study(tmp_path, extra=extra)
    assert [entry.error for entry in study.measurements.values()] == [0.1, 0.1]


def gaps(folder, columns, kept):
    found = summarise(read_history(write_long(folder / "a.csv", 60, columns, kept)))
    return {tag: round(own.longest_gap_seconds / 3600) for tag, own in found.items()}


@pytest.mark.parametrize("way", WAYS)
def test_a_silence_of_a_busy_tag_is_an_outage_for_the_quiet_ones_too(tmp_path, way):
    columns = {"y": np.random.default_rng(0).normal(size=3000), "u": np.arange(3000.0) // 2500}
    busy = WAYS[way](columns["y"], 1.5)
    kept = {"y": busy[(busy < 1000) | (busy > 1600)], "u": [0, 2500]}
    assert gaps(tmp_path, columns, kept) == {"y": 10, "u": 10}
    assert gaps(tmp_path, columns, kept | {"y": busy}) == {"y": 0, "u": 0}


def test_a_silence_beyond_the_heartbeat_and_a_bad_sample_are_outages(tmp_path):
    y = np.interp(np.arange(6000), [3000, 3020], [0, 1])
    kept = deadband(y, 0.04, 240)
    assert gaps(tmp_path, {"y": y}, {"y": kept}) == {"y": 0}
    assert gaps(tmp_path, {"y": y}, {"y": kept[(kept < 500) | (kept > 1400)]}) == {"y": 16}
    y[600] = np.nan
    assert gaps(tmp_path, {"y": y}, {"y": np.union1d(kept, [600])}) == {"y": 2}


@pytest.mark.parametrize("share", [0.9, 0.5, 0.2])
@pytest.mark.parametrize("seed", range(3))
def test_samples_lost_at_random_are_not_compression(tmp_path, share, seed):
    rng = np.random.default_rng(seed)
    y, kept = (
        rng.normal(size=4000) + np.arange(4000) / 100,
        np.flatnonzero(rng.random(4000) < share),
    )
    found = summarise(read_history(write_long(tmp_path / "a.csv", 60, {"y": y}, {"y": kept})))["y"]
    assert (found.interpolation, found.noise) == (None, pytest.approx(1, rel=0.1))


@pytest.mark.parametrize("changes", [3, 8, 25, 60, 150])
def test_a_setpoint_moved_by_any_amounts_is_held(tmp_path, changes):
    rng = np.random.default_rng(changes)
    moved = np.union1d([0], rng.choice(8000, changes))
    u = rng.random(len(moved))[np.searchsorted(moved, np.arange(8000), side="right") - 1]
    columns, kept = {"u": u, "y": rng.normal(size=8000)}, {"u": moved, "y": range(8000)}
    history = read_history(write_long(tmp_path / "a.csv", 60, columns, kept))
    assert list(history.storage) == ["u"]
    assert resample(history, 60, method="stored").column("u") == pytest.approx(u, abs=1e-5)


@pytest.mark.parametrize("way", WAYS)
def test_an_export_that_fills_in_every_row_does_not_show_the_noise(tmp_path, way):
    y, rows = np.random.default_rng(0).normal(size=4000), np.arange(4000)
    kept = WAYS[way](y, 2)
    held = y[kept[np.searchsorted(kept, rows, side="right") - 1]]
    filled = held if way == "hold" else np.interp(rows, kept, y[kept])
    path = write_long(tmp_path / "a.csv", 60, {"y": filled}, {"y": rows})
    found = summarise(read_history(path))["y"]
    assert (found.interpolation, found.noise, found.gaps, found.frozen_spells) == (way, None, 0, 0)


def test_replay_runs_through_quiet_spells_and_stops_at_a_bad_sample(tmp_path):
    y = np.interp(np.arange(600), [300, 320], [6, 7])
    kept = {"y": np.union1d(deadband(y, 0.04), [500, 530, 599]), "u": [0]}
    y[500] = np.nan
    path = write_long(tmp_path / "a.csv", 60, {"y": y, "u": np.full(600, 5.0)}, kept)
    setup = load_setup(
        write_agent_file(tmp_path, "opc.tcp://127.0.0.1:1", cycle={"period": "1min"})
    )
    replay = replay_data_file(setup, path, ReadOptions(interpolation="hold"))
    c = np.array(replay.trace.series["c"]["u"])
    assert len(c) == 600
    assert np.isfinite(c[:500]).all() and np.isnan(c[500:530]).all()
    assert [notice.code for notice in replay.notices].count("compressed") == 2


def test_a_stray_date_is_named(tmp_path):
    message = refusal("assess", write_study(tmp_path), "--history", FILES / "stray_date.csv")
    assert "gap of 3 years" in message and "2027-03-14" in message
    assert "gap of 3 years" in refusal("tune", FILES / "design.json", FILES / "stray_date.csv")


def test_coarse_steps_and_an_unpunctual_scan_are_not_compression(tmp_path):
    rng = np.random.default_rng(0)
    y = np.round(rng.normal(size=3000) / 2 + np.arange(3000) / 300) / 1.8
    columns = {"coarse": y.round(2), "late": rng.normal(size=3000)}
    kept = {"coarse": range(3000), "late": np.cumsum(rng.integers(2, 10, 60))}
    for tag in columns:
        assert not read_history(
            write_long(tmp_path / "a.csv", 10, {tag: columns[tag]}, kept)
        ).storage


def test_tags_that_jump_together_in_a_wide_table(tmp_path):
    rows = [(0, 0.01), (599, -0.02), (600, 8.02), (899, 7.97), (900, -5.01), (1200, -4.98)]
    (tmp_path / "a.csv").write_text(
        "Time (min),a,b\n" + "".join(f"{t},{y},{-y}\n" for t, y in rows)
    )
    found = summarise(read_history(tmp_path / "a.csv"))["a"]
    assert found.time_weighted_mean == pytest.approx(0.75, abs=0.02)
