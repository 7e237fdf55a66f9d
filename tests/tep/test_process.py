"""The equations, against points computed with Downs and Vogel's model in another program."""

import json
from pathlib import Path

import numpy as np
import pytest
from numba import njit

from selfopt_sim.plants.tep import create
from selfopt_sim.plants.tep.kernels.compiler import zeroed
from selfopt_sim.plants.tep.kernels.layout import BALANCES
from selfopt_sim.plants.tep.kernels.newton import PROBLEM, solve
from selfopt_sim.plants.tep.kernels.process import drive_valves
from selfopt_sim.plants.tep.steady import base_case

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())


@njit
def command_valves(box, command):
    drive_valves(box[0].process, command)


def evaluated(state, idv=0, command=(0,) * 12):
    problem = zeroed(PROBLEM)
    process, settings = problem["process"], problem["settings"]
    process["state"]["all"] = state
    valve = process["state"]["valve"]
    settings["steam_valve"], settings["recycle_valve"] = valve["steam"], valve["recycle"]
    settings["agitator"], settings["kinetics"] = valve["agitator"], 1
    settings["idv"][idv] = 1
    solve(problem.base, 0)
    command_valves(problem.base, np.array(command, float))
    return process


@pytest.mark.parametrize("number", range(24))
def test_reference_point(number):
    point = REFERENCE["points"][number]
    process = evaluated(point["state"], point["idv"], point["xmv"])
    # The other program keeps some constants in single precision.
    np.testing.assert_allclose(process["true"]["all"], point["xmeas"], rtol=1e-4)
    np.testing.assert_allclose(process["rate"]["all"], point["derivative"], rtol=1e-4, atol=0.01)


def test_base_case_is_steady_and_costs_what_was_published():
    process = base_case()["process"]
    assert process["state"]["all"].tolist() == REFERENCE["base_case_state"]
    assert np.abs(process["rate"]["all"][:BALANCES]).max() < 0.02
    assert create(None, "base", 0, {}).cost == pytest.approx(170.6, abs=0.05)


@pytest.mark.parametrize(
    ("states", "factor", "trips"),
    [
        (slice(0, 3), 1.1, False),
        (slice(0, 3), 1.2, True),  # reactor pressure
        (slice(3, 9), 0.13, False),
        (slice(3, 9), 0.11, True),  # reactor below 2 m³
        (slice(12, 18), 0.22, False),
        (slice(12, 18), 0.19, True),  # separator below 1 m³
        (slice(12, 18), 2.4, False),
        (slice(12, 18), 2.5, True),  # separator above 12 m³
        (slice(18, 27), 0.24, False),
        (slice(18, 27), 0.21, True),  # stripper below 1 m³
        (slice(18, 27), 1.75, False),
        (slice(18, 27), 1.85, True),  # stripper above 8 m³
        (slice(0, 9), np.nan, True),
    ],
)
def test_trip_limits(states, factor, trips):
    state = np.array(REFERENCE["base_case_state"])
    state[states] *= factor
    assert evaluated(state)["trips"] == trips
