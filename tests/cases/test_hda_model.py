"""The HDA model against a separate implementation's figures and its balances, with scipy alone."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize

from selfopt_sim.errors import BadInput, NoSteadyState
from selfopt_sim.plants.hda import steady_state

COLUMNS = {"Y5": 0.01, "Y127": 0.01, "Profit": 1e-4, "To": 0.1, "Y31": 1, "Product": 0.01}
COLUMNS |= {"Y51": 1e-4, "Y58": 1e-4, "Y111": 1e-3}  # each with the last digit given
OPTIMA = {
    ("Ft", 300): [1208.68, 460.77, 4.7013, 1270.6, 6263, 283.13, 0.5984, 0.0187, 11.124],
    ("Ft", 285): [1206.46, 463.35, 4.4377, 1267.4, 6054, 269.29, 0.6025, 0.0189, 10.537],
    ("Ft", 315): [1210.78, 458.17, 4.9626, 1273.7, 6468, 296.93, 0.5943, 0.0185, 11.704],
    ("ym", 0.08): [1211.89, 459.53, 4.6649, 1272.8, 6362, 282.57, 0.6063, 0.0181, 11.635],
    ("rho", 5.5): [1213.83, 457.72, 4.5851, 1274.5, 6503, 282.87, 0.5870, 0.0163, 11.880],
    ("Pr", 520): [1205.59, 480.15, 4.7311, 1267.1, 6313, 283.40, 0.6019, 0.0187, 10.896],
    ("Tq", 1170): [1209.52, 459.41, 4.7635, 1270.4, 6371, 283.43, 0.6018, 0.0180, 9.486],
    ("xP", 0.996): [1208.52, 460.95, 4.7083, 1270.4, 6249, 283.21, 0.5986, 0.0188, 11.083],
}


@cache
def optimum(name="Ft", value=300):
    def state(u):
        return steady_state({"Tf": u[0], "Ps": u[1], name: value})

    options = {"xatol": 1e-4, "initial_simplex": [[1200, 460], [1205, 460], [1200, 465]]}
    return state(
        minimize(lambda u: state(u)["J"], [1200, 460], method="Nelder-Mead", options=options).x
    )


@pytest.mark.parametrize("scenario", OPTIMA)
def test_optima(scenario):
    state = optimum(*scenario)
    for (name, digit), expected in zip(COLUMNS.items(), OPTIMA[scenario], strict=True):
        assert state[name] == pytest.approx(expected, abs=digit), name


def test_nominal_details():
    state = optimum()
    expected = {"Y30": 441.50, "Y130": 235.88, "Y1": 118.29, "Y2": 240.42, "Y125": 392.2}
    expected |= {"Y112": 17.649, "Y113": 2.872, "Y115": 7.692, "Y117": 1.091, "Y129": 0.7967}
    assert {name: state[name] for name in expected} == pytest.approx(expected, rel=2e-4)
    assert state["Y37"] / state["Y34"] == pytest.approx(0.92562, abs=1e-5)
    assert [name for name in state if name[0] == "Y"] == [f"Y{k}" for k in range(1, 141)]


@pytest.mark.parametrize("h", [0.2, 0.002])
def test_curvature_with_long_and_short_steps(h):
    def cost(step):
        return steady_state({"Tf": 1208.68 + step[0], "Ps": 460.77 + step[1]})["J"]

    steps = h * np.eye(2)
    Juu = [[cost(a + b) - cost(a - b) - cost(b - a) + cost(-a - b) for a in steps] for b in steps]
    expected = [[0.2904, 0.1861], [0.1861, 0.7158]]
    np.testing.assert_allclose(np.array(Juu) / (4 * h**2), expected, rtol=1e-3)


@pytest.mark.parametrize("Tf", [1150, 1200, 1250])
@pytest.mark.parametrize("Ps", [440, 460, 475])
def test_the_plant_conserves_carbon_and_hydrogen(Tf, Ps):
    y = steady_state({"Tf": Tf, "Ps": Ps})

    def stream(total, first):
        return y[f"Y{total}"] * np.array([y[f"Y{first + k}"] for k in range(5)])

    atoms = np.array([[0, 1, 6, 7, 12], [2, 4, 6, 8, 10]])
    fed = np.array([0.97 * y["Y30"], 0.03 * y["Y30"], 0, y["Y29"], 0])
    left = stream(36, 60) + stream(47, 85) + stream(48, 90) + stream(46, 80)
    np.testing.assert_allclose(atoms @ left, atoms @ fed, rtol=1e-10)


def test_a_result_does_not_depend_on_earlier_calls():
    first = steady_state({"Tf": 1200, "Ps": 460})
    steady_state({"Tf": 1160, "Ps": 440, "Ft": 315})
    assert steady_state({"Tf": 1200, "Ps": 460}) == first


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"Tf": 1250, "Ps": 485}, NoSteadyState, "negative"),
        ({"Tf": 1200, "Ps": 500}, NoSteadyState, "no gas circulates"),
        ({"Tf": 700, "Ps": 460}, NoSteadyState, "Tf = 700"),
        ({"Tf": 1200, "Ps": 460, "Tq": 1400}, NoSteadyState, "quench"),
        ({"Tf": 1200}, BadInput, "'Ps' is missing"),
    ],
)
def test_impossible_arguments(given, error, message):
    with pytest.raises(error, match=message):
        steady_state(given)
