"""A filled-in table of simulator runs, checked against what the study needs."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from selfopt.core.kernel import Array
from selfopt.errors import BadInput
from selfopt.files.schema import suggestion
from selfopt.history.naming import find_columns
from selfopt.history.options import OptionNeeded
from selfopt.history.read.reader import read_table
from selfopt.history.read.vocabulary import names_summary, plain
from selfopt.history.record import Table
from selfopt.models.source import ModelSpec
from selfopt.models.table.status import marked_failed

# Simulators write numbers such as 1e35 for a result that they do not have.
_NO_RESULT = 1e30
_STATUS_OPTIONS = (("good_quality",), ("quality_columns",))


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
    # The reader has no use for the options on quality, which here are about the runs' status.
    told: list[str] = [
        notice
        for notice in table.notices
        if notice.about not in _STATUS_OPTIONS
        and (notice.code != "states" or notice.about[0] in columns.values())
    ]
    is_run = np.ones(len(x), dtype=bool)
    if totals := _summary_rows(table, np.hstack([x, y]), columns.values()):
        is_run[totals] = False
        listed = ", ".join(map(str, table.rows[totals]))
        told.append(f"row {listed}: a summary of the runs, and left out")
    good = np.asarray(is_run & placed & results.all(axis=1))
    good &= ~marked_failed(table, spec.table.read, columns.values(), good, told)
    if not good.any():
        raise BadInput(f"{table.source}: no run has all its values. Check the results and status")
    notices = [f"{spec.reference}: {text}" for text in told]
    if (unplaced := is_run & ~placed).any():
        notices.append(
            f"{spec.reference}: {unplaced.sum()} rows lack an input or a disturbance and are "
            f"left out, such as row {table.rows[unplaced][0]}."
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
        failed=x[is_run & placed & ~good][:, varies],
        fixed={name: value for name, value in fixed.items() if name not in variables},
        notices=notices,
    )


def _summary_rows(table: Table, values: Array, used: Collection[str]) -> list[int]:
    """The places of rows such as Total below the runs.

    A case may be called Max or Average too, so such a row's numbers must bear its name out.
    """
    texts = [words for tag, words in table.texts.items() if tag not in used]
    names: dict[int, str] = {}
    for row in range(len(values) - 1, 0, -1):
        if not (found := [plain(words[row]) for words in texts if names_summary(words[row])]):
            break
        names[row] = found[0]
    runs = np.ma.masked_invalid(values[: len(values) - len(names)])
    mean, low, high = runs.mean(axis=0), runs.min(axis=0), runs.max(axis=0)
    expected = {"min": low, "max": high, "ave": mean, "avg": mean, "mea": mean}
    return [
        row
        for row, name in reversed(names.items())
        if name[:3] not in expected
        or not np.ma.filled(abs(values[row] - expected[name[:3]]) > 0.01 * (high - low), 0).any()
    ]
