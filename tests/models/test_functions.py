"""A Python function as a model: its outputs, and the modules beside it."""

import sys

import numpy as np
import pytest

from selfopt.models.function import load_function
from selfopt.models.outputs import NoSteadyState, read_outputs


@pytest.mark.parametrize("root", [(-4.0) ** 0.5, np.emath.sqrt(-4.0), np.emath.sqrt([-4.0])])
def test_a_complex_output_is_a_failed_point_unless_it_is_real(root):
    with pytest.raises(NoSteadyState, match="J is NaN"):
        read_outputs(("J", "y"), {}, {"J": 1 + root, "y": 1.0})
    assert read_outputs(("J", "y"), {}, {"J": root * root, "y": 1.0}).tolist() == [-4, 1]


def test_each_study_gets_its_own_neighbours_as_they_are_now(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def loaded(study, gain=None):
        (folder := tmp_path / study).mkdir(exist_ok=True)
        (folder / "plant.py").write_text("from own_gains import K\ndef f(v): return K")
        if gain:
            (folder / "own_gains.py").write_text(f"K = {gain}")
        return load_function("plant.py:f", folder)

    found = [loaded("a", 1), loaded("b", 2), loaded("a"), loaded("a", 30)]
    assert [model({}) for model in found] == [1, 2, 1, 30]
    assert loaded("a") is found[-1]
