"""What a study takes from its FMU: units, descriptions and dynamics."""

from selfopt.design.study.model import model_source
from selfopt.design.study.schema import MAX_STEP_TEST_SAMPLES, Study
from selfopt.errors import BadInput
from selfopt.models.fmu.description import read_description
from selfopt.models.fmu.source import FmuSource
from selfopt.models.isolation import run_isolated
from selfopt.models.outputs import NoSteadyState

# The step test's horizon in settling times, and the step that finds those, of an input's scale.
_HORIZON, _STEP = 1.5, 0.02


def with_fmu(study: Study) -> Study:
    """The study's own entries stand. Without a `horizon`, the FMU is run once to find one."""
    if isinstance(source := model_source(study), FmuSource):
        try:
            study = _with_units(study, source)
        except BadInput as error:
            raise study.fault("model", str(error)) from error
        # A dynamic model would have to hold the active constraints itself.
        held = study.design.hold_active or any(
            c.held_by == "plant" for c in study.constraints.values()
        )
        if not (study.tuning.dynamics or study.tuning.responses or (study.constraints and held)):
            return _with_dynamics(study, source)
    if study.tuning.dynamics and not study.tuning.horizon:
        source = model_source(study, study.tuning.dynamics)
        return _with_dynamics(study, source) if isinstance(source, FmuSource) else study
    return study


def _with_units(study: Study, source: FmuSource) -> Study:
    description = read_description(source.spec.path)
    description.outputs_for(source.spec)
    variables, update = description.variables, dict[str, object]()
    for key in ("inputs", "disturbances", "prices", "measurements", "constraints"):
        update[key] = {
            name: entry.model_copy(
                update={
                    "unit": entry.unit or variables[name].unit,
                    "description": entry.description or variables[name].description,
                }
            )
            if name in variables
            else entry
            for name, entry in getattr(study, key).items()
        }
    cost = variables.get(study.cost.removeprefix("-").strip())
    update["cost_unit"] = study.cost_unit or (cost.unit if cost else "")
    return study.model_copy(update=update)


def _with_dynamics(study: Study, source: FmuSource) -> Study:
    tuning, horizon = study.tuning, study.tuning.horizon
    if horizon is None:
        start = {name: entry.start for name, entry in study.inputs.items()}
        start |= {name: entry.nominal for name, entry in study.disturbances.items()}
        moved = {
            name: entry.start
            + _STEP * entry.scale * (1 if 2 * entry.start < sum(entry.limits) else -1)
            for name, entry in study.inputs.items()
        }
        try:
            seconds = run_isolated(source.settling_time, (start, moved), study.model_timeout)
        except BadInput as error:
            raise study.fault("model", str(error)) from error
        except NoSteadyState as error:
            raise study.fault("model", f"at the inputs' start, {error}") from error
        if not seconds and not tuning.dynamics:
            return study  # it is a steady model
        horizon = float(f"{_HORIZON * seconds:.2g}") or 1.0
        if tuning.period:
            horizon = min(max(horizon, 10 * tuning.period), MAX_STEP_TEST_SAMPLES * tuning.period)
    update = {"dynamics": source.spec.reference, "horizon": horizon}
    return study.model_copy(update={"tuning": tuning.model_copy(update=update)})
