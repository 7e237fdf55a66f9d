"""A space-filling plan of runs for the user's simulator."""

from pathlib import Path

import numpy as np

from selfopt.core.kernel import Array
from selfopt.design.study.model import model_source
from selfopt.design.study.scenarios import nominal_values, variable_box
from selfopt.design.study.schema import Study
from selfopt.design.study.sobol import sobol_points
from selfopt.errors import BadInput
from selfopt.history.export import write_csv
from selfopt.models.table.surrogate import MAX_FITTED_RUNS, least_runs


def usual_runs(study: Study) -> int:
    low, high = variable_box(study)
    return min(6 * least_runs(int((high > low).sum())), MAX_FITTED_RUNS)


def plan_runs(study: Study, runs: int, seed: int = 0) -> Array:
    """Runs × (inputs, disturbances). The first run is at the start, where the model must solve."""
    low, high = variable_box(study)
    varied = high > low
    if not (least := least_runs(int(varied.sum()))) <= runs <= MAX_FITTED_RUNS:
        raise BadInput(
            f"--runs: {varied.sum()} variables need {least} to {MAX_FITTED_RUNS} runs, not {runs}"
        )
    unit = sobol_points(int(varied.sum()), runs - 1, np.random.default_rng(seed))
    unit = (unit - unit.min(axis=0)) / np.ptp(unit, axis=0)
    points = np.tile(low, (runs - 1, 1))
    points[:, varied] += unit * (high - low)[varied]
    start = np.append([entry.start for entry in study.inputs.values()], nominal_values(study))
    return np.vstack([start, np.clip(points, low, high)])


def write_plan(study: Study, path: Path, runs: int, seed: int = 0) -> list[str]:
    """Write the plan with a blank column for each output, and return those outputs."""
    outputs = model_source(study).spec.outputs
    variables = [*study.inputs, *study.disturbances]
    header = [study.table.columns.get(name, name) for name in [*variables, *outputs]]
    blank = [None] * len(outputs)
    write_csv(path, header, ([*row, *blank] for row in plan_runs(study, runs, seed).tolist()))
    return header[len(variables) :]
