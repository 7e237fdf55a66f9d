"""A filled-in table of simulator runs, checked against what the study needs."""

import re
from dataclasses import dataclass

import numpy as np

from selfopt.core.kernel import Array
from selfopt.errors import BadInput
from selfopt.files.schema import suggestion
from selfopt.history.naming import find_columns
from selfopt.history.options import OptionNeeded
from selfopt.history.read.reader import read_table
from selfopt.history.read.vocabulary import plain
from selfopt.history.record import Mask, Table
from selfopt.models.source import ModelSpec

_STATUS_COLUMN = re.compile(r"(?:run|case|solver)?(?:status|state|converged|convergence)")
_FAILURE = re.compile(
    r"error|fail|diverg|infeasible|unconverged|unsolved|abort|crash|time ?out|invalid"
    r"|\b(?:not?|non|bad|false)\b",
    re.IGNORECASE,
)
# Simulators write numbers such as 1e35 for a result that they do not have.
_NO_RESULT = 1e30


@dataclass(frozen=True)
class Runs:
    """`x` has the variables that vary, and `y` the outputs, of the runs that succeeded."""

    source: str
    variables: list[str]
    outputs: list[str]
    x: Array
    y: Array
    rows: list[int]  # in the file
    failed: Array  # the variables of each failed run
    fixed: dict[str, float]
    notices: list[str]


def read_runs(spec: ModelSpec) -> Runs:
    try:
        table = read_table(spec.path, spec.table.read)
    except OptionNeeded as error:
        raise BadInput(
            f"{error} For a table, write the option in the study under [table.read], with _ for -."
        ) from error
    defaults, mapped = dict(spec.variables), spec.table.columns
    columns = find_columns(table, [*defaults, *spec.outputs], mapped)
    # A ratio may also be left to the model's user, if the table has both of its parts.
    parts = [p.strip() for n in spec.outputs if n not in columns for p in n.split("/", 1)]
    columns |= find_columns(table, parts, mapped)
    for name in [*(name for name, value in defaults.items() if value is None), *parts]:
        if name not in columns and defaults.get(name) is None:
            raise BadInput(
                f"{table.source}: there is no column for {name!r} "
                f"({suggestion(name, table.tags)}). Add it, or name it under [table.columns]"
            )
    given = [name for name in defaults if name in columns]
    outputs = [name for name in columns if name not in defaults]
    x, y = (table.columns([columns[name] for name in names]) for names in (given, outputs))
    placed, results = (np.abs(x) < _NO_RESULT).all(axis=1), np.abs(y) < _NO_RESULT
    if empty := [name for name, found in zip(outputs, results.T, strict=True) if not found.any()]:
        raise BadInput(
            f"{table.source}: the column {columns[empty[0]]!r} holds no number. Fill in the "
            "results of the runs"
        )
    good = placed & results.all(axis=1) & ~_marked_failed(table, spec, list(columns.values()))
    if not good.any():
        raise BadInput(f"{table.source}: no run has all its values. Fill in the results")
    notices = [f"{spec.reference}: {text}" for text in table.notices]
    if not placed.all():
        notices.append(
            f"{spec.reference}: {(~placed).sum()} rows lack an input or a disturbance and are "
            f"left out, such as row {table.rows[~placed][0]}."
        )
    varies = np.ptp(x[good], axis=0) > 0
    fixed = {name: value for name, value in defaults.items() if value is not None}
    fixed |= dict(zip(given, x[good][0].tolist(), strict=True))
    variables = [name for name, moves in zip(given, varies, strict=True) if moves]
    return Runs(
        source=table.source,
        variables=variables,
        outputs=outputs,
        x=x[good][:, varies],
        y=y[good],
        rows=table.rows[good].tolist(),
        failed=x[placed & ~good][:, varies],
        fixed={name: value for name, value in fixed.items() if name not in variables},
        notices=notices,
    )


def _marked_failed(table: Table, spec: ModelSpec, used: list[str]) -> Mask:
    """A simulator that does not converge often still writes numbers, and says so beside them."""
    failed = np.zeros(len(table.rows), dtype=bool)
    for tag in table.tags:
        if tag in used or not _STATUS_COLUMN.fullmatch(plain(tag)):
            continue
        if "converge" in plain(tag):
            failed |= table.column(tag) == 0
        if words := [word for word in table.status_words[tag] if _FAILURE.search(word)]:
            marks = {"tags": (tag,), "states": dict.fromkeys(words, np.inf)}
            marked = read_table(spec.path, spec.table.read.model_copy(update=marks))
            failed |= np.isinf(marked.column(tag))
    return failed
