"""Matrices under the names that published files use."""

import json
from pathlib import Path

import pytest

from selfopt.design.search.matrix_file import load_matrices
from selfopt.errors import BadInput

# The toy example of Alstad and Skogestad (2007).
TOY = {"G": [0.1, 20, 10, 1], "Gd": [-0.1, 0, -5, 0], "Juu": 2, "Jud": -2, "md": 1, "me": [1] * 4}


def test_other_names_are_read_and_two_for_one_matrix_are_refused(tmp_path):
    path = tmp_path / "toy.json"
    for file, content in (
        (Path(__file__).parents[1] / "history/files/cao_names.mat", {}),
        (path, TOY),
        (path, TOY | {"Gy": TOY["G"], "G": 1}),
    ):
        path.write_text(json.dumps(content))
        found = load_matrices(file)
        losses = (found.F[:, 0] ** 2 + found.w**2) / found.G[:, 0] ** 2 / 2
        assert (losses.argmin(), losses.min()) == (2, pytest.approx(0.26))
    path.write_text(json.dumps(TOY | {"Wny": [2] * 4}))
    with pytest.raises(BadInput, match="Wny and me could each be Wn"):
        load_matrices(path)
