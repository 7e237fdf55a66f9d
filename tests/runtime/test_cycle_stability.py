"""A period that the design was not tuned for, beside a plain simulation of the loop."""

import json
import math

import numpy as np
import pytest

from selfopt.core.provenance import Fit
from selfopt.errors import BadInput
from selfopt.host.setup import load_setup
from selfopt.host.stability import settles
from tests.support.mock_dcs import write_agent_file


def growth(gain, lag, delay, kc, ti, period):
    """Of c between two late stretches. Times are whole seconds."""
    u, y, last, history, sampled = 0.0, 0.0, 0.0, [0.0] * delay, []
    for second in range(300 * period):
        if second % period == 0:
            c = y + 1
            u, last = u - kc * (c - last + c * period / ti), c
            sampled.append(abs(c))
        history.append(u)
        y += (gain * history[second] - y) * -math.expm1(-1 / lag)
    return (max(sampled[-50:]) + 1e-12) / (max(sampled[100:150]) + 1e-9)


def test_the_poles_agree_with_a_simulation():
    rng, verdicts = np.random.default_rng(0), set()
    for _ in range(60):
        gain, kc = rng.uniform(0.6, 1.5), rng.uniform(0.2, 2)
        lag, delay, ti, period = (int(n) for n in rng.integers([1, 0, 5, 1], [30, 20, 30, 25]))
        fit = Fit(gain=gain, lag_seconds=lag, delay_seconds=delay)
        verdicts.add(verdict := settles(fit, kc, ti, period))
        assert verdict == (growth(gain, lag, delay, kc, ti, period) < 1)
    assert verdicts == {True, False}


def setup_at(folder, period, mode="active", fitted=True):
    tables = {"cycle": {"period": period}, "control": {"mode": mode}}
    path, design = (
        write_agent_file(folder, "opc.tcp://127.0.0.1:1", **tables),
        folder / "design.json",
    )
    fits = [{"gain": 1, "lag_seconds": 400, "delay_seconds": 0}]
    tuning = {"period_seconds": 60, "fits": fits} if fitted else {}
    changes = {"kc": [0.9], "ti_seconds": [400], "provenance": {"tuning": tuning}}
    design.write_text(json.dumps(json.loads(design.read_text()) | changes))
    return load_setup(path)


def test_a_period_is_accepted_doubted_or_refused(tmp_path):
    assert setup_at(tmp_path, "2min").warnings == ()
    assert "u may oscillate" in setup_at(tmp_path, "8min").warnings[0]
    assert "would never settle" in setup_at(tmp_path, "30min", "advisory").warnings[0]
    with pytest.raises(BadInput, match=r"at 30min, u would never settle\. .* tuned for 1min"):
        setup_at(tmp_path, "30min")
    assert "by more than its c" in setup_at(tmp_path, "30min", fitted=False).warnings[0]
