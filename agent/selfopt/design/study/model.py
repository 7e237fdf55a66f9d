"""The source of a study's model."""

from selfopt.design.study.schema import Study
from selfopt.models.loading import open_source
from selfopt.models.source import ModelSource, ModelSpec


def model_source(study: Study, reference: str | None = None) -> ModelSource:
    """`reference` names another model of the same variables, such as `tuning.dynamics`."""
    variables: dict[str, float | None] = dict.fromkeys(study.inputs)
    for name, entry in study.disturbances.items():
        listed = any(s.values.get(name, entry.nominal) != entry.nominal for s in study.scenarios)
        variables[name] = None if entry.range or entry.magnitude or listed else entry.nominal
    outputs = []
    # "-Profit" is worked out from the output Profit.
    for name in dict.fromkeys(name.removeprefix("-").strip() for name in study.quantities):
        parts = [part.strip() for part in name.split("/", 1)]
        # The ratio of two known quantities is worked out; any other name is an output.
        known = len(parts) == 2 and all(p in variables or p in study.quantities for p in parts)
        if not known and name not in variables:
            outputs.append(name)
    folder, files = study.path.parent.resolve(), tuple(study.model_files)
    return open_source(
        ModelSpec(
            reference or study.model, folder, files, (*variables.items(),), (*outputs,), study.table
        )
    )
