"""Replaying a historian export."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from selfopt.control.reading import Reading
from selfopt.control.tags import Tag, parse_tag
from selfopt.core.notices import Notice, some
from selfopt.errors import BadInput
from selfopt.files.quantities import format_duration
from selfopt.files.schema import suggestion
from selfopt.history import History, ReadOptions, read_history, resample
from selfopt.history.analyse.resampling import check_gaps, natural_period
from selfopt.history.record import Mask
from selfopt.host.setup import Setup
from selfopt.journal.export import FIRST_CYCLE_COLUMNS
from selfopt.replay.outcome import Replay
from selfopt.replay.what_if import what_if

MAX_CYCLES, FEW_CYCLES = 2_000_000, 20
_MISSING = Reading(math.nan, "missing in the file")
# A loop whose flags and limits were not recorded is taken to be free.
_FREE_LOOP = {"remote": 1.0, "windup_high": 0.0, "windup_low": 0.0}


class _Column(NamedTuple):
    name: str
    # How to decode its values, if they are raw.
    tag: Tag | None = None

    def reading(self, value: float, time: float) -> Reading:
        number = self.tag.number(value) if self.tag else value
        return _MISSING if number is None else Reading(number, "", time)


def replay_data_file(setup: Setup, path: Path, options: ReadOptions) -> Replay:
    exported = _is_an_exported_journal(path)
    if exported and setup.file.cycle.clock and not options.model_fields_set:
        options = ReadOptions(time_column="time", time_format="s")  # plant time, not the wall's
    history = read_history(path, options)
    replay = Replay(notices=list(history.notices))
    columns, constants = _match_columns(setup, history, replay)
    tags = list(dict.fromkeys(column.name for column in columns.values()))
    if exported:
        replay.notices = list(_about_used_columns(replay.notices, set(tags)))
    period = max(setup.file.cycle.period, _spacing(history, tags))
    check_gaps(history, period)
    if period > 1.001 * setup.file.cycle.period:
        replay.notices.append(
            Notice(
                "longer_period",
                f"the data are {format_duration(period)} apart, so the replay uses that period",
            )
        )
    if (history.seconds[-1] - history.seconds[0]) / period > MAX_CYCLES:
        raise BadInput(f"{path}: would take over {MAX_CYCLES:,} cycles. Replay a shorter record.")
    even = resample(history.select({tag: tag for tag in tags}), period, method="stored")
    if len(even.times) < min(FEW_CYCLES, len(history.times) / 2):
        replay.notices.append(
            Notice(
                "few_cycles",
                f"its {len(history.times)} rows span only {len(even.times)} cycles of "
                f"{format_duration(period)}; if the time is in another column, give --time-column",
            )
        )
    for tag in tags:
        if history.status_words.get(tag) and tag not in history.storage:
            even.column(tag)[_marked_bad(history, tag, even)] = math.nan
    values = even.columns([column.name for column in columns.values()])
    if compressed := [tag for tag in tags if tag in history.storage]:
        text = (
            f"compression hides the noise and small changes of {some(compressed, 6)}, so the "
            "agent sees them smoother than they were, and may take a quiet one for frozen"
        )
        replay.notices.append(Notice("compressed", text, *compressed))

    def rows() -> Iterator[tuple[float, dict[str, Reading]]]:
        for time, row in zip(even.seconds.tolist(), values, strict=True):
            yield time, constants | {
                node: _MISSING if math.isnan(value) else column.reading(value, time)
                for (node, column), value in zip(columns.items(), row.tolist(), strict=True)
            }  # fmt: skip

    if any(notice.code == "no_setpoint" for notice in replay.notices):
        setup = _without_known_setpoints(setup)
    what_if(setup, rows(), period, replay)
    return replay


def _without_known_setpoints(setup: Setup) -> Setup:
    """An assumed setpoint must not be held against the readings."""
    if setup.design is None or setup.design.supervision is None:
        return setup
    known = setup.design.supervision.model_copy(update={"setpoints": {}})
    return replace(setup, design=setup.design.model_copy(update={"supervision": known}))


def _spacing(history: History, tags: list[str]) -> float:
    """A compressed tag is known between its points, so only the others set the pace."""
    if not history.storage:
        return history.period
    sampled = [tag for tag in tags if tag not in history.storage]
    return natural_period(history, sampled) if sampled else 0.0


def _marked_bad(history: History, tag: str, even: History) -> Mask:
    """Holding the last good value must not hide a sample that the file marks as bad."""
    absent = np.isnan(history.column(tag))
    t = history.seconds[~absent]
    if absent.sum() > sum(history.status_words[tag].values()) and len(t) > 1:
        # Some rows are other tags' alone. This one is bad only once a sample is overdue.
        age = history.seconds - t[np.maximum(np.searchsorted(t, history.seconds) - 1, 0)]
        absent &= age > 0.99 * np.median(np.diff(t))
    return np.asarray(absent[np.searchsorted(history.times, even.times, side="right") - 1])


def _about_used_columns(notices: list[Notice], used: set[str]) -> Iterator[Notice]:
    """An exported journal also has columns of text, such as the mode, which are no fault."""
    for notice in notices:
        if notice.code == "states" and used.isdisjoint(notice.about):
            continue
        if notice.code not in ("no_good_value", "columns_left_out"):
            yield notice
        elif tags := [tag for tag in notice.about if tag in used]:
            yield Notice("no_good_value", f"no good value in {', '.join(map(repr, tags))}", *tags)


def _is_an_exported_journal(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return f"{','.join(FIRST_CYCLE_COLUMNS)},".encode() in file.read(32)
    except OSError:
        return False  # reading it will say what is wrong


def _match_columns(
    setup: Setup, history: History, replay: Replay
) -> tuple[dict[str, _Column], dict[str, Reading]]:
    """The column for each node; and a constant reading for each node that has none."""

    def column(node: str | None, name: str | None = None) -> _Column | None:
        if found := next((text for text in (name, node) if text and text in history.tags), None):
            return _Column(found)
        if node is None:
            return None
        # Under its identifier, a column holds what the node does: a whole word, or a raw count.
        tag = parse_tag(node)
        found = tag.node.rpartition(";")[2].partition("=")[2]
        found += ("" if tag.index is None else f"[{tag.index}]") + (
            f".{tag.field}" if tag.field else ""
        )
        is_text = tag.one_of and all(isinstance(code, str) for code in tag.one_of)
        return _Column(found, tag) if found in history.tags and not is_text else None

    columns: dict[str, _Column] = {}
    constants: dict[str, Reading] = {}
    absent = []
    for name, measurement in setup.file.measurements.items():
        if found := column(measurement.node, name):
            columns[measurement.node] = found
        else:
            constants[measurement.node] = _MISSING
            absent.append(name)
        for flag in filter(None, (measurement.quality, measurement.in_service)):
            if found := column(flag):
                columns[flag] = found
    if lacking := [name for name in setup.needed_measurements if name in absent]:
        raise BadInput(
            f"{history.source}: has no column for {', '.join(lacking)}, by name or by node "
            f"identifier: {suggestion(lacking[0], history.tags)}"
        )
    for name, price in setup.file.prices.items():
        if price.node and (found := column(price.node, name)):
            columns[price.node] = found
        elif price.node:
            constants[price.node] = _MISSING
            text = f"the file has no column for the price {name}, so its nominal value is used"
            replay.notices.append(Notice("no_price", text, name))
    for name, tag in setup.file.setpoints.items():
        in_force = column(tag.working) or column(tag.node, name)
        in_force = in_force or column(None, f"{name} setpoint")  # as an exported journal has it
        if in_force is None:
            replay.notices.append(
                Notice(
                    "no_setpoint",
                    f"the file has no column for the setpoint {name}, "
                    "so its moves start from the middle of its limits",
                    name,
                )
            )
        middle = sum(tag.limits) / 2
        assumed = _FREE_LOOP | {"low": tag.limits[0], "high": tag.limits[1]}
        for key, node in tag.nodes().items():
            if found := (column(node) if key in assumed else in_force):
                columns[node] = found
            elif node not in columns:
                constants[node] = Reading(assumed.get(key, middle))
    return columns, constants
