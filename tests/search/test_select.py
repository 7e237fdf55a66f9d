"""From the six matrices, in Python and through `selfopt select`."""

import json
import signal
import subprocess
import sys
import time
from itertools import combinations

import numpy as np
import pytest
from scipy.io import savemat
from scipy.linalg import sqrtm

from selfopt.design.search import select_measurements
from selfopt.design.search.matrix_file import MATRICES, load_matrices
from selfopt.errors import BadInput
from tests.support.commands import SHARED, refusal, selfopt, selfopt_json

NAMES = ["T1", "T2", "F1", "F2", "xA", "[red]xB"]


def local_model(ny=6, nu=2, nd=3, noise=0.1):
    random = np.random.default_rng(5)
    root = random.normal(size=(nu, nu))
    return {
        "Gy": random.normal(size=(ny, nu)),
        "Gyd": random.normal(size=(ny, nd)),
        "Juu": root @ root.T + np.eye(nu),
        "Jud": random.normal(size=(nu, nd)),
        "Wd": random.uniform(0.5, 2, nd),
        "Wn": noise * random.uniform(0.5, 2, ny),
    }


def write_json(folder, content):
    path = folder / "model.json"
    path.write_text(json.dumps(content, default=np.ndarray.tolist))
    return path


def textbook_loss(rows, criterion, Gy, Gyd, Juu, Jud, Wd, Wn):
    rows = list(rows)
    Y = np.hstack([(Gyd - Gy @ np.linalg.solve(Juu, Jud)) * Wd, np.diag(Wn)])[rows]
    H = np.linalg.solve(Y @ Y.T, Gy[rows]).T
    Z = sqrtm(Juu) @ np.linalg.solve(H @ Gy[rows], H @ Y)
    return np.linalg.norm(Z, "fro" if criterion == "average" else 2) ** 2 / 2


@pytest.mark.parametrize("criterion", ["average", "worst"])
def test_the_whole_ranking_follows_the_textbook_formula(criterion):
    model = local_model()
    expected = sorted(
        (textbook_loss(rows, criterion, **model), rows) for rows in combinations(range(6), 3)
    )
    results = select_measurements(**model, sizes=[3], best=50, criterion=criterion)
    assert [result.subset for result in results] == [rows for _, rows in expected]
    assert [result.loss for result in results] == pytest.approx([loss for loss, _ in expected])


@pytest.mark.parametrize(
    "name",
    [
        "metacontrol-c3-splitter",
        "metacontrol-co2-cpu",
        "metacontrol-column-5x1",
        "pysoc-evaporator-10x2",
        "pysoc-random-40x15",
    ],
)
def test_published_rankings(name):
    path = SHARED / "data" / "local-cases" / f"{name}.json"
    if not path.exists():
        pytest.skip("the published matrices are not distributed with selfopt")
    case = json.loads(path.read_text())
    matrices = [case[key] for key in MATRICES]
    for stored in case["expected"]:
        if stored["method"] != "exact local":
            continue
        losses = [loss for loss in stored["worst"] if loss < 1e9]  # the rest are singular
        results = select_measurements(*matrices, [stored["n"]], best=len(losses), criterion="worst")
        # Published figures come from matrices with more digits, or from another fit.
        tolerance = 1e-2 if stored["origin"].startswith("published") else 1e-6
        assert [result.loss for result in results] == pytest.approx(losses, rel=tolerance)
        if np.all(np.diff(losses) > 1e-7 * np.array(losses[1:])):
            assert [list(result.subset) for result in results] == stored["subsets"][: len(losses)]


@pytest.mark.parametrize("shape", [(6, 2, 3), (6, 1, 3), (6, 2, 1), (6, 1, 1)])
def test_every_file_format_gives_the_same_problem(tmp_path, shape):
    model = local_model(*shape)
    square = model | {key: np.diag(model[key]) for key in ("Wd", "Wn")}
    np.savez(tmp_path / "a.npz", **model, names=NAMES)
    savemat(tmp_path / "b.mat", model | {"names": NAMES}, oned_as="column")
    savemat(tmp_path / "c.MAT", square | {"names": np.array(NAMES, object)}, appendmat=False)
    reference = load_matrices(write_json(tmp_path, model | {"names": {"y": NAMES}, "note": 1}))
    write_json(tmp_path, {key: value.squeeze() for key, value in model.items()} | {"names": NAMES})
    for name in ("a.npz", "b.mat", "c.MAT", "model.json"):
        file = load_matrices(tmp_path / name)
        assert file.names == reference.names == NAMES
        for key in "GFw":
            np.testing.assert_allclose(getattr(file, key), getattr(reference, key))


def test_rows_by_name_group_and_number(tmp_path):
    labels = {"names": NAMES, "groups": {"flows": [2.0, 3.0], "analyser": "xA"}}
    savemat(tmp_path / "model.mat", local_model() | labels)
    for path in (tmp_path / "model.mat", write_json(tmp_path, local_model() | labels)):
        file = load_matrices(path)
        assert file.rows("--force", ["T2, flows", "analyser", "0"]) == [1, 2, 3, 4, 0]
        with pytest.raises(BadInput, match=r"--force: 'flow'.*did you mean 'flows'"):
            file.rows("--force", ["flow"])
        with pytest.raises(BadInput, match="row from 0 to 5"):
            file.rows("--force", ["6"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Gyd": np.ones((5, 3))}, "Gyd: expected 6 × 3 .*found 5 × 3"),
        ({"Jud": np.ones((3, 2))}, "Jud: expected 2 × 3 .*found 3 × 2"),
        ({"Juu": 1}, "Juu: expected 2 × 2 .*found a single number"),
        ({"Wd": [1, 2]}, "Wd: expected a list of 3 .*found a list of 2"),
        ({"Wd": np.ones((3, 3))}, r"Wd\[0, 1\]: expected 0 off the diagonal"),
        ({"Wn": [1, 1, 1, 0, 1, 1]}, r"Wn\[3\]: expected an error above zero, found 0"),
        ({"Juu": [[1, 2], [2, 1]]}, "positive definite matrix, found an eigenvalue of -1"),
        ({"Juu": [[1, 0], [0, -3]]}, r"positive definite matrix, found -3 at \[1, 1\]"),
        ({"Juu": [[1, 0.5], [0, 1]]}, "Juu: expected a symmetric matrix"),
        ({"Wd": [1, float("nan"), 1]}, r"Wd\[1\]: expected a finite number, found NaN"),
        ({"Wd": [1, None, "2"]}, "Wd: expected real numbers"),
        ({"Gy": [[1, 2], [3]]}, "Gy: its rows differ in length"),
        ({"Gy": []}, "Gy: expected a matrix"),
    ],
)
def test_bad_matrices(tmp_path, change, message):
    with pytest.raises(BadInput, match="model.json: .*" + message):
        load_matrices(write_json(tmp_path, local_model() | change))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", b"[1]", "expected an object"),
        ("a.json", b'{"Gy": 1, "Juu": 1}', "Gyd, Jud, Wd, Wn: missing"),
        ("a.mat", b"MATLAB", "not a readable .mat file.*-v7"),
        ("a.npz", b"PK\x03\x04", "not a readable .npz file"),
        ("a.npz", None, "cannot be read"),
    ],
)
def test_bad_files(tmp_path, name, content, message):
    if content:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(BadInput, match=message):
        load_matrices(tmp_path / name)


def test_the_command(tmp_path):
    model = local_model()
    path = write_json(tmp_path, model | {"names": NAMES, "groups": {"flows": ["F1", "F2"]}})
    flags = [
        "--size",
        "2-4",
        "--best",
        2,
        "--criterion",
        "worst",
        "--exclude",
        "flows",
        "--force",
        5,
    ]
    answer = selfopt_json("select", path, *flags)
    assert answer["seconds"] > 0
    assert [result["size"] for result in answer["results"]] == [2, 2, 3, 3, 4]
    assert answer["results"][-1] == {
        "size": 4,
        "subset": [0, 1, 4, 5],
        "loss": pytest.approx(textbook_loss([0, 1, 4, 5], "worst", **model)),
        "proven": True,
        "names": ["T1", "T2", "xA", "[red]xB"],
    }
    assert "T1, T2, xA, [red]xB" in selfopt("select", path, *flags).stdout
    assert "rising range" in refusal("select", path, "--size", "4-2")
    assert "model.json: size 7: too few candidates" in refusal("select", path, "--size", "7")


def test_a_long_search_stops_at_its_time_limit_or_on_ctrl_c(tmp_path):
    path = write_json(tmp_path, local_model(ny=120, nd=13, noise=1e-7))
    done = selfopt("select", path, "--size", 14, "--time-limit", "200ms", "--json")
    assert json.loads(done.stdout)["results"][0]["proven"] is False
    assert "Time ran out" in done.stderr

    command = [sys.executable, "-m", "selfopt", "select", path, "--size", "14"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a runner may ignore it
    ) as process:
        try:
            assert any("Searching" in line for line in process.stderr)
            time.sleep(0.3)
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 130
            assert "Traceback" not in process.stderr.read()
        finally:
            process.kill()
