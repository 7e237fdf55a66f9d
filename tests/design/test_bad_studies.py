"""Each fault in a study or its model gets a message with the file, the key and the cause."""

import pytest

from selfopt.design import design
from selfopt.errors import BadInput
from tests.support.studies import LINE, line_with, make_study

SECOND_INPUT = "[inputs.w]\nstart = 0\nlimits = [-5, 5]"


def message(folder, model=LINE, changes=None, extra=""):
    with pytest.raises(BadInput) as caught:
        design(make_study(folder, model, changes=changes, extra=extra))
    assert str(caught.value).startswith(str(folder / "study.toml"))
    return str(caught.value)


@pytest.mark.parametrize(
    ("changes", "extra", "expected"),
    [
        ({"size": "sise"}, "", "unknown key 'sise': did you mean 'size'?"),
        ({"start = 0.0": "start = 9"}, "", "inputs.u: start = 9 must lie within limits"),
        ({"start = 0.0": "start = nan"}, "", "inputs.u.start: should be a finite number"),
        ({"[-1, 1]": "[1, -1]"}, "", "disturbances.d.range: write [low, high]"),
        ({"range = [-1, 1]": ""}, "", "disturbances: none varies"),
        ({"error = 0.1": "error = 0"}, "", "measurements.y1.error: should be greater than 0"),
        ({"error = 0.1": "relative_error = 0.1"}, "", "measurements.y1: it is zero"),
        ({"size = 2": "size = 3"}, "", "too few candidates: 3 measurements are wanted and 2"),
        ({"size = 2": "size = 1", "gsoc": "nullspace"}, "", "nullspace method: it needs 2"),
        ({"gsoc": "max-gain"}, "", "expected 1, found 2"),
        ({"scenarios = 32": "scenarios = 1"}, "", "at least two scenarios"),
        ({"plant.py": "other.py"}, "", "model: 'other.py:steady_state': there is no file"),
        ({'cost = "J"': 'cost = "Jay"'}, "", "model: has no output 'Jay'"),
        ({'cost = "J"': 'cost = "J"\nmodel_files = ["a.bkp"]'}, "", "a.bkp cannot be read"),
        ({"[-5, 5]": "[2, 5]", "start = 0.0": "start = 3"}, "", "(u ≥ 2) use up every input"),
        ({}, "[measurements.y3]\nerror = 1", "model: has no output 'y3'"),
        ({}, 'subset = ["y1", "y9"]', "design.subset: unknown name 'y9'"),
        ({}, 'force = ["y1"]\nexclude = ["y1"]', "design.exclude: 'y1' is also in force"),
        ({}, '[today]\nhold = ["y1", "y2"]', "for each free input (1), found 2"),
        ({}, '[today]\nhold = ["d"]', "today.hold: the gain from u to d is singular"),
        ({}, '[[scenarios]]\nname = "a"\nvalues = { e = 1 }', "scenarios[0].values: unknown name"),
        ({}, "[constraints.y1]\nmin = 99", "no inputs were found that give y1 ≥ 99"),
        ({}, '[tuning]\ndynamics = "plant.py:dynamics"', "tuning: add horizon"),
        ({}, '[tuning]\ndynamics = "plant.py:x"\nhorizon = "1h"', "tuning.dynamics: plant.py has"),
    ],
)
def test_a_fault_in_the_study(tmp_path, changes, extra, expected):
    assert expected in message(tmp_path, changes=changes, extra=extra)


@pytest.mark.parametrize(
    ("model", "extra", "expected"),
    [
        (line_with(before="raise RuntimeError('no licence')"), "", "RuntimeError: no licence"),
        (line_with(before="raise SystemExit(3)"), "", "the model raised SystemExit"),
        (line_with(before="return 3.0"), "", "must return a dict of outputs, not float"),
        (line_with(y1="math.nan"), "", "y1 is NaN"),
        (line_with(y1="[u, d]"), "", "'y1' must be one number"),
        (line_with(y1="'high'"), "", "'y1' must be one number"),
        (line_with(y1="d", y2="2 * d"), "", "H Gy is singular"),
        (line_with(y2="4.0"), "", "constant, so dropped: y2"),
        (line_with("-(u - d) ** 2"), "", "Juu is not positive definite in u"),
        (line_with("(u - d) ** 4"), "", "not positive definite"),
        (line_with(), SECOND_INPUT, "no steady upward curvature in w"),
        (line_with("(u + v['w'] - d) ** 2"), SECOND_INPUT, "when u and w move together"),
        (line_with("(u - d) ** 2 + v['w'] ** 2"), SECOND_INPUT, "H Gy is singular"),
        (line_with("(u + 1) ** 2", before="assert u > -0.5, 'dry'"), "", "stalled.*dry"),
    ],
)
def test_a_fault_in_the_model(tmp_path, model, extra, expected):
    text = message(tmp_path, model, extra=extra)
    assert all(part in text for part in expected.split(".*")), text
