"""A design from a table of Tennessee Eastman runs, scored on the model that made the table."""

import numpy as np
from scipy.optimize import minimize, root

from selfopt.design import design, load_study
from selfopt.design.study.schema import TuningSettings
from selfopt.design.study.table_plan import usual_runs, write_plan
from selfopt_sim.plants.tep import steady_state
from tests.support.commands import CONFIG
from tests.support.tables import fill_plan


def table_design(folder, seed):
    study = load_study(CONFIG / "tep/study.toml")
    assert usual_runs(study) <= 600
    write_plan(study, folder / "runs.csv", usual_runs(study), seed)
    fill_plan(folder / "runs.csv", steady_state)
    quick = {"fallbacks": "none", "curve_up_to": 3, "test_scenarios": 16, "seed": seed}
    changes = {"design": study.design.model_copy(update=quick), "tuning": TuningSettings()}
    return design(study.model_copy(update=changes | {"model": str(folder / "runs.csv")}))


def true_losses(result, count, seed):
    """With perfect sensors, by SciPy alone."""
    study, found = result.study, result.design
    start = [entry.start for entry in study.inputs.values()]
    limits = [entry.limits for entry in study.inputs.values()]
    low, high = np.array([entry.range for entry in study.disturbances.values()]).T

    def plant(u, d):
        return steady_state(dict(zip([*study.inputs, *study.disturbances], [*u, *d], strict=True)))

    def c(u, d):
        y = plant(u, d)
        return np.dot(found.H, [y[name] for name in found.measurements]) - found.setpoint

    losses = []
    for d in np.random.default_rng(seed).uniform(low, high, (count, len(low))):
        best = minimize(lambda u, d: plant(u, d)["Cost"], start, (d,), "SLSQP", bounds=limits)
        held = root(c, best.x, (d,))
        assert np.abs(held.fun).max() < 1e-4
        losses.append(plant(held.x, d)["Cost"] - best.fun)
    return np.array(losses)


def test_six_measurements_from_at_most_600_runs_lose_at_most_10_cents_an_hour(tmp_path):
    result = table_design(tmp_path, seed=11)
    assert len(result.design.measurements) == 6
    losses = true_losses(result, 30, seed=11)
    assert losses.min() > -1e-3
    assert losses.mean() <= 0.1
