"""c with prices and curvature, and how design.json holds it."""

import json

import numpy as np
import pytest

from selfopt.core.design import load_design, save_design
from selfopt.errors import BadInput

# x = [1, a, b, q] with a = (y1 − 1) + (y2 − 2), b = y2 − 2 and q = (steam − 20) / 5.
TERMS = {
    "prices": ["steam"],
    "centre": [1, 2, 20],
    "axes": [[1, 1, 0], [0, 1, 0], [0, 0, 0.2]],
    "products": [[0, 3], [1, 3], [1, 2], [2, 2]],
    "W": [[3, 5, 7, 11]],
}
DESIGN = {
    "format": 2,
    "inputs": ["u"],
    "measurements": ["y1", "y2"],
    "H": [[1, -1]],
    "setpoint": [0.5],
    "kc": [0.5],
    "ti_seconds": [100],
    "prices": [{"name": "steam", "nominal": 20, "range": [14, 26]}],
    "terms": TERMS,
}


def load(folder, **changes):
    (folder / "design.json").write_text(json.dumps(DESIGN | changes))
    return load_design(folder / "design.json")


def by_hand(y1, y2, steam):
    a, b, q = y1 + y2 - 3, y2 - 2, (steam - 20) / 5
    return y1 - y2 - 0.5 + 3 * q + 5 * a * q + 7 * a * b + 11 * b * b


def test_c_and_its_slope_are_those_of_the_polynomial(tmp_path):
    formula = load(tmp_path).formula
    points = np.random.default_rng(0).uniform([0, 0, 14], [3, 3, 26], (5, 3))
    y, p = points[:, :2], points[:, 2:]
    assert formula(y, p)[:, 0] == pytest.approx(by_hand(*points.T))
    assert formula(y[0], p[0]) == pytest.approx([by_hand(*points[0])])
    for k, step in enumerate(np.eye(3)[:2]):  # a central difference is exact on a quadratic
        exact = (by_hand(*(points + step).T) - by_hand(*(points - step).T)) / 2
        assert formula.slope(y, p)[:, 0, k] == pytest.approx(exact)


def test_only_a_quadratic_c_needs_the_new_format(tmp_path):
    linear = TERMS | {"products": [[0, 3], [1, 3], [3, 3]], "W": [[3, 5, 7]]}
    for changes in ({}, {"format": 1, "terms": linear}):
        design = load(tmp_path, **changes)
        save_design(design, tmp_path / "copy.json")
        assert load_design(tmp_path / "copy.json") == design
    with pytest.raises(BadInput, match="format: must be 2, since c is quadratic"):
        load(tmp_path, format=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 3}, "upgrade selfopt"),
        ({"prices": []}, "prices: add 'steam'"),
        ({"prices": DESIGN["prices"] * 2}, "listed twice"),
        ({"prices": [{"name": "steam", "nominal": 2, "range": [14, 26]}]}, "within range"),
        ({"terms": TERMS | {"prices": []}}, r"terms.centre: expected .* \(2\), found 3"),
        ({"terms": TERMS | {"W": [[1, 2, 3]]}}, "one number per product"),
        ({"terms": TERMS | {"W": TERMS["W"] * 2}}, "terms.W: expected 1 × 4"),
        ({"terms": TERMS | {"axes": TERMS["axes"][:2]}}, "a place may be at most 2"),
        ({"terms": TERMS | {"axes": [[1, 1]] * 3}}, "each row needs 3 numbers"),
    ],
)
def test_a_damaged_design_is_refused(tmp_path, changes, message):
    with pytest.raises(BadInput, match=message):
        load(tmp_path, **changes)
