"""A Python function as a model: its outputs, and the modules beside it."""

import numpy as np
import pytest

from selfopt.models.outputs import NoSteadyState, read_outputs


@pytest.mark.parametrize("root", [(-4.0) ** 0.5, np.emath.sqrt(-4.0), np.emath.sqrt([-4.0])])
def test_a_complex_output_is_a_failed_point_unless_it_is_real(root):
    with pytest.raises(NoSteadyState, match="J is NaN"):
        read_outputs(("J", "y"), {}, {"J": 1 + root, "y": 1.0})
    assert read_outputs(("J", "y"), {}, {"J": root * root, "y": 1.0}).tolist() == [-4, 1]
