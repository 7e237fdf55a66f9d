"""How far a study can trust its table."""

from typing import Any

import numpy as np

from selfopt.design.study.model import model_source
from selfopt.design.study.schema import Study
from selfopt.models.table.source import TableSource

# Of an output's spread over the runs.
POOR_FIT = 0.05


def table_accuracy(study: Study) -> dict[str, Any] | None:
    """The surrogate's cross-validated error in each output. None if the model is no table."""
    if not isinstance(source := model_source(study), TableSource):
        return None
    surrogate = source.load()
    outputs = {}
    for name, misses, spread in zip(
        surrogate.runs.outputs, np.abs(surrogate.misses.T), surrogate.spread.tolist(), strict=True
    ):
        rms = float(np.sqrt(np.mean(misses**2)))
        outputs[name] = {
            "rms_error": rms,
            "largest_error": float(misses.max()),
            "largest_in_row": int(surrogate.rows[misses.argmax()]),
            "share_of_spread": rms / spread if spread else 0.0,
        }
    return {
        "runs": len(surrogate.runs.x),
        "failed_runs": len(surrogate.runs.failed),
        "fitted_runs": len(surrogate.rows),
        **surrogate.form._asdict(),
        "outputs": outputs,
    }


def check_table(study: Study) -> list[str]:
    """Refuses a study that reaches beyond its table, and returns the warnings for one that fits."""
    if not isinstance(source := model_source(study), TableSource):
        return []
    from selfopt.models.table.coverage import EDGE  # late, as it loads the table reader

    surrogate = source.load()
    runs, coverage = surrogate.runs, surrogate.coverage
    spans = {name: (value, value) for name, value in runs.fixed.items()}
    spans |= zip(runs.variables, zip(coverage.low, coverage.high, strict=True), strict=True)

    def beyond(name: str, *values: float) -> str:
        low, high = spans[name]
        margin = EDGE * (high - low) or 1e-6 * abs(low)
        if all(low - margin <= value <= high + margin for value in values):
            return ""
        covered = f"{low:.6g} to {high:.6g}" if high > low else f"only {low:.6g}"
        return f"the runs in {study.model} cover {covered}, and are not extrapolated"

    warnings = list(runs.notices)
    for name, entry in study.disturbances.items():
        if problem := beyond(name, *(entry.range or [entry.nominal])):
            key = f"disturbances.{name}.{'range' if entry.range else 'nominal'}"
            raise study.fault(key, f"{problem}. Keep within that, or add runs")
    for name, limited in study.inputs.items():
        if name in runs.fixed:
            raise study.fault(f"inputs.{name}", f"no run in {study.model} moves it; add runs")
        if problem := beyond(name, limited.start):
            raise study.fault(f"inputs.{name}.start", f"{problem}. Start within that")
        if problem := beyond(name, *limited.limits):
            warnings.append(
                f"The limits of {name} are wider than the table: {problem}. A scenario that needs "
                "more fails."
            )
    outputs = (table_accuracy(study) or {})["outputs"]
    if poor := [
        f"{name} ({fit['share_of_spread']:.0%} of its spread, most in row {fit['largest_in_row']})"
        for name, fit in sorted(outputs.items(), key=lambda item: -item[1]["share_of_spread"])
        if fit["share_of_spread"] > POOR_FIT
    ]:
        warnings.append(
            f"The table predicts held-out runs poorly for {len(poor)} of {len(outputs)} outputs: "
            f"{'; '.join(poor[:3])}. Check those rows, add runs or narrow the ranges."
        )
    return warnings
