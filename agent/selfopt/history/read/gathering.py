"""Reading a group of columns block by block, and parting it into a series per tag."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from selfopt.errors import BadInput
from selfopt.history.options import OptionNeeded, ReadOptions
from selfopt.history.read import vocabulary as words
from selfopt.history.read.block import Block, Cells, as_text, distinct, filled, matches
from selfopt.history.read.counted_time import after_start, counted_stamps, elapsed_stamps
from selfopt.history.read.growing import Growing
from selfopt.history.read.header import Header
from selfopt.history.read.layout import Group
from selfopt.history.read.numerals import (
    NUMBER_PATTERN,
    NumberColumn,
    clean_signal,
    is_number,
    reject,
)
from selfopt.history.read.quality import LabelColumn, QualityJudge
from selfopt.history.read.signals import Signals, alternates, by_tag, parted
from selfopt.history.read.stamps import StampColumn, Stamps
from selfopt.history.read.zones import to_instants
from selfopt.history.record import MICROSECONDS, Floats, Integers, Mask, Notices

Places = Integers | slice  # of one signal among the rows


@dataclass(frozen=True, eq=False)
class Timeline:
    """Times in the file's order. The tags of a wide table share one."""

    instants: Integers
    offsets: Integers | None
    rows: Integers


@dataclass(frozen=True, eq=False)
class Series:
    tag: str
    unit: str | None
    timeline: Timeline
    values: Floats
    codes: Integers  # places in `words`; −1 for a good value
    words: list[str]
    wide: bool = False  # other tags have values in the same rows


class Gatherer:
    def __init__(
        self, group: Group, header: Header, options: ReadOptions, notices: Notices
    ) -> None:
        self._group, self._header, self._options, self._notices = group, header, options, notices
        names = header.names
        columns = group.values[:1] if group.tag is not None else group.values
        if group.tag is None and options.tags and not group.keys + group.labels:
            columns = [index for index in columns if names[index] in options.tags]
        self._values = {index: NumberColumn(names[index]) for index in columns}
        qualities = {index for column in columns for index in group.qualities.get(column, [])}
        roles = (group.tag, group.unit, *group.keys, *group.labels)
        labelled = sorted(qualities | {index for index in roles if index is not None})
        self._labels = {index: LabelColumn(names[index]) for index in labelled}
        self.quality_columns = [self._labels[index] for index in sorted(qualities)]
        self.stamps = StampColumn(
            options.time_format if "%" in (options.time_format or "") else None
        )
        self._counts = NumberColumn(names[group.time[0]] if group.time else "")
        self.number_columns = [*self._values.values(), self._counts]
        self._rows = Growing(np.int32)
        unread = group.tag is None and columns != group.values
        self.tag_names = [names[index] for index in group.values if unread]
        self.left_out: list[tuple[int, str]] = []

    def add(self, block: Block) -> None:
        group = self._group
        if group.time:
            timed = self._add_times(block)
            self._judge_untimed(block, np.flatnonzero(~timed))
            block = block.keep(timed)
        self._rows.add(block.rows)
        for index, column in self._values.items():
            cells = block.column(index)
            for other in group.values[1:] if group.tag is not None else ():
                # Ignition and Wonderware have a value column for each type.
                absent = matches(as_text(cells), "|NULL|null")
                cells = pc.if_else(pa.array(absent), as_text(block.column(other)), as_text(cells))
            column.add(cells, block.rows)
        for index, labels in self._labels.items():
            labels.add(block.column(index))

    def _time_cells(self, block: Block) -> Cells:
        first, *rest = (block.column(index) for index in self._group.time)
        if not rest:
            return first
        day = pc.replace_substring_regex(as_text(first), "[T ]00:00:00$", "")
        joined = pc.binary_join_element_wise(day, as_text(rest[0]), " ")
        # Some exports leave midnight blank. Amid the rows of its day, a blank is a lost time.
        lost = ~filled(rest[0])
        if lost.any():
            days = distinct(day)[1]
            timed = np.flatnonzero(~lost)
            around = np.r_[-1, days[timed], -1]
            before = np.searchsorted(timed, np.arange(len(days)))
            lost &= (around[before] == days) & (around[before + 1] == days)
            joined = pc.if_else(pa.array(lost), "", joined)
        return pc.utf8_trim_whitespace(joined)

    def _add_times(self, block: Block) -> Mask:
        cells = self._time_cells(block)
        if not self._group.counted:
            return self.stamps.add(cells, block.rows)
        timed = matches(as_text(cells), NUMBER_PATTERN)
        self._counts.add(cells.filter(pa.array(timed)), block.rows[timed])
        return timed

    def _judge_untimed(self, block: Block, places: Integers) -> None:
        """A row without a time is a remark, which is noted, or a fault."""
        if not len(places):
            return
        group = self._group
        own = Block(block.rows, [block.column(index) for index in group.time + group.values])
        places = places[np.any([filled(column)[places] for column in own.columns], axis=0)]
        times = as_text(self._time_cells(block)).take(places).to_pylist()
        for place, time, cells in zip(places, times, own.texts(places), strict=True):
            row, values = int(block.rows[place]), cells[len(group.time) :]
            has_numbers = any(map(is_number, values))
            if time[:1].isdigit():
                harmless = not any(values)
            else:
                remark = time.startswith("#") and not time.startswith(("##", "#N/A", "#VALUE"))
                harmless = not has_numbers or remark or words.names_summary(time)
            if not harmless and self._options.skip_bad_times:
                self._notices.used.add("skip_bad_times")
            elif not harmless:
                pattern = self._options.time_format
                fault = f"{time[:60]!r} is not a time" if time else "has values but no time"
                fault += f" of the form {pattern!r}" if time and pattern else ""
                raise OptionNeeded(
                    f"row {row}: {fault}. Correct it, give --time-format, or leave such rows out "
                    "with --skip-bad-times."
                )
            self.left_out.append((row, next(filter(None, cells))))

    def series(self, days: dict[str, int], judge: QualityJudge) -> Iterator[Series]:
        group, rows = self._group, self._rows.take()
        if group.tag is None and not group.keys + group.labels:
            stamps = self._finish_times(rows, days)
            timeline = self._timeline(stamps, rows)
            for index in self._values:
                yield from self._column_series(index, {"": (slice(None), timeline)}, judge)
            return
        signals: Signals = {"": np.arange(len(rows), dtype=np.int32)} if group.tag is None else {}
        if group.tag is not None:
            signals = by_tag(self._labels.pop(group.tag), rows, self._notices)
        stamps = self._finish_times(rows, days)
        timed, clock = {}, stamps.clock[:0]
        for name, own in self._parted(signals, stamps.clock).items():
            if not np.array_equal(own_clock := stamps.clock[own], clock):
                clock = own_clock  # tags with the same times share one copy
            timed[name] = own, self._timeline(Stamps(clock, stamps.offsets[own]), rows[own])
        del stamps, rows
        for index in self._values:
            yield from self._column_series(index, timed, judge)

    def _parted(self, signals: Signals, clock: Integers) -> Signals:
        group, notices = self._group, self._notices
        signals = parted(signals, [self._labels[index] for index in group.keys], notices)
        for index in group.labels + ([] if group.unit is None else [group.unit]):
            column = self._labels[index]
            mixed = {tag: own for tag, own in signals.items() if alternates(column, own, clock)}
            if index == group.unit or group.tag is None:
                rest = {tag: own for tag, own in signals.items() if tag not in mixed}
                signals = rest | parted(mixed, [column], notices)
            elif mixed and group.tag is not None:
                notices.add(
                    "mixed_signals",
                    f"the rows of {next(iter(mixed))!r} keep changing their {column.name!r}. If "
                    "that tells signals apart, give --tag-column "
                    f"'{column.name},{self._header.names[group.tag]}'",
                    *mixed,
                )
        return signals

    def _timeline(self, stamps: Stamps, rows: Integers) -> Timeline:
        options = self.stamps.with_zone(self._options)
        return Timeline(*to_instants(stamps, rows, options), rows)

    def _column_series(
        self, index: int, signals: Mapping[str, tuple[Places, Timeline]], judge: QualityJudge
    ) -> Iterator[Series]:
        column, options, long = self._values[index], self._options, self._group.tag is not None
        values, codes = column.finish()
        cell_units, kept = column.units.codes(len(values)), {}
        for name, (own, timeline) in signals.items():
            tag = name if long else "/".join(filter(None, (name, column.name)))
            self.tag_names.append(tag)
            if options.tags and tag not in options.tags:
                continue
            part = values[own], codes[own], None if cell_units is None else cell_units[own]
            unit = clean_signal(column, tag, part, options, self._notices)
            values[own], codes[own] = part[:2]
            stated = self._unit(tag, own) if long else self._header.units[index]
            kept[tag] = own, timeline, unit or stated or words.unit_in(tag)
        qualities = [self._labels[quality] for quality in self._group.qualities.get(index, [])]
        for word, bad in judge.rejections(qualities, codes < 0):
            reject(values, codes, bad, column.code(word))
        for tag, (own, timeline, found) in kept.items():
            yield Series(tag, found, timeline, values[own], codes[own], column.words, not long)

    def _finish_times(self, rows: Integers, days: dict[str, int]) -> Stamps:
        group, options = self._group, self._options
        if not group.time:
            self._notices.used.add("start")
            steps = np.diff(rows)
            if len(steps) and (uneven := steps > steps.min()).any():
                self._notices.add(
                    "rows_without_time",
                    f"row {rows[uneven.argmax() + 1] - 1} is blank or no data, and takes no "
                    "--period. If it is a lost sample, write NaN in it, or later times are early",
                )
            elapsed = np.arange(len(rows)) * (options.period or 0) * MICROSECONDS
            return elapsed_stamps(elapsed, options)
        if group.counted and len(rows):
            name, below = (
                cells[group.time[0]] for cells in (self._header.names, self._header.units)
            )
            unit = words.time_unit_in(below) or words.time_unit_in(name)
            return counted_stamps(self._counts.finish()[0], name, unit, options, self._notices)
        stamps = self.stamps.finish(days)
        if not len(rows):
            return stamps
        if self.stamps.first_undated_row is None:
            return stamps
        if len(self.stamps.dates) > 1 or (
            options.start is None and (np.diff(stamps.clock) < 0).any()
        ):
            raise BadInput(
                f"row {self.stamps.first_undated_row} has a time but no date. Export the full "
                "date and time; Excel saves only what its cells show."
            )
        if (np.diff(stamps.clock) < -12 * 3600 * MICROSECONDS).any():
            raise BadInput("the times pass midnight but have no dates. Export the dates too.")
        self._notices.add(
            "no_dates", "the times have no dates, and count from --start or else from 1970"
        )
        self._notices.used.add("start")
        return after_start(stamps.clock, options)

    def _unit(self, tag: str, own: Places) -> str | None:
        if self._group.unit is None:
            return None
        column = self._labels[self._group.unit]
        labels = list(column.labels)
        units = [labels[code] for code in np.unique(column.codes()[own]) if labels[code]]
        if len(units) > 1:
            self._notices.add(
                "several_units",
                f"{tag!r} has several units, not converted: {', '.join(units[:5])}",
                tag,
            )
        return units[0] if units else None
