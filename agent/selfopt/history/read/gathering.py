"""Reading a group of columns block by block, and parting it into a series per tag."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from selfopt.errors import BadInput
from selfopt.history.limits import check_size
from selfopt.history.options import OptionNeeded, ReadOptions
from selfopt.history.read import vocabulary as words
from selfopt.history.read.counted_time import after_start, counted_stamps
from selfopt.history.read.header import Header
from selfopt.history.read.layout import Group
from selfopt.history.read.numerals import (
    NUMBER_PATTERN,
    NumberColumn,
    apply_states,
    is_number,
    reject,
)
from selfopt.history.read.quality import LabelColumn, QualityJudge
from selfopt.history.read.sources.block import Block, Cells, as_text, filled, matches
from selfopt.history.read.stamps import StampColumn, Stamps
from selfopt.history.read.zones import to_instants
from selfopt.history.record import MICROSECONDS, Floats, Integers, Mask, Notices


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


class Gatherer:
    def __init__(
        self, group: Group, header: Header, options: ReadOptions, notices: Notices
    ) -> None:
        self._group, self._header, self._options, self._notices = group, header, options, notices
        names = header.names
        columns = group.values[:1] if group.tag is not None else group.values
        if group.tag is None and options.tags:
            columns = [index for index in columns if names[index] in options.tags]
        self._values = {index: NumberColumn(names[index]) for index in columns}
        qualities = {index for column in columns for index in group.qualities.get(column, [])}
        labelled = sorted(qualities | {i for i in (group.tag, group.unit) if i is not None})
        self._labels = {index: LabelColumn(names[index]) for index in labelled}
        self.quality_columns = [self._labels[index] for index in sorted(qualities)]
        self.stamps = StampColumn(
            options.time_format if "%" in (options.time_format or "") else None
        )
        self._counts = NumberColumn(names[group.time[0]] if group.time else "")
        self.number_columns = [*self._values.values(), self._counts]
        self._rows: list[Integers] = []
        self.left_out: list[tuple[int, str]] = []

    def add(self, block: Block) -> None:
        group = self._group
        if group.time:
            timed = self._add_times(block)
            self._judge_untimed(block, np.flatnonzero(~timed))
            block = block.keep(timed)
        self._rows.append(block.rows.astype(np.int32))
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
            if not harmless and not self._options.skip_bad_times:
                fault = f"{time[:60]!r} is not a time" if time else "has values but no time"
                raise OptionNeeded(
                    f"row {row}: {fault}. Correct it, give --time-format, or leave such rows out "
                    "with --skip-bad-times."
                )
            self.left_out.append((row, next(filter(None, cells))))

    def series(self, days: dict[str, int], judge: QualityJudge) -> Iterator[Series]:
        rows, self._rows = np.concatenate(self._rows), []
        stamps = self._finish_times(rows, days)
        if self._group.tag is not None:
            yield from self._long_series(stamps, rows, judge)
            return
        timeline = Timeline(*to_instants(stamps, rows, self._options), rows)
        for index, column in self._values.items():
            values, codes = column.finish()
            apply_states(column.name, values, codes, column.words, self._options, self._notices)
            self._reject_bad(index, values, codes, judge)
            unit = self._header.units[index] or words.unit_in(column.name)
            yield Series(column.name, unit, timeline, values, codes, column.words)

    def _finish_times(self, rows: Integers, days: dict[str, int]) -> Stamps:
        group, options = self._group, self._options
        if not group.time:
            return after_start(np.arange(len(rows)) * (options.period or 0) * MICROSECONDS, options)
        if group.counted and len(rows):
            name, below = (
                cells[group.time[0]] for cells in (self._header.names, self._header.units)
            )
            unit = words.time_unit_in(below) or words.time_unit_in(name)
            return counted_stamps(self._counts.finish()[0], name, unit, options, self._notices)
        stamps = self.stamps.finish(days)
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
        return after_start(stamps.clock, options)

    def _reject_bad(self, index: int, values: Floats, codes: Integers, judge: QualityJudge) -> None:
        column = self._values[index]
        for number in self._options.missing:
            reject(values, codes, values == number, column.code(f"{number:g}"))
        qualities = [self._labels[quality] for quality in self._group.qualities.get(index, [])]
        for word, bad in judge.rejections(qualities, codes < 0):
            reject(values, codes, bad, column.code(word))

    def _long_series(self, stamps: Stamps, rows: Integers, judge: QualityJudge) -> Iterator[Series]:
        assert self._group.tag is not None
        ((index, column),) = self._values.items()
        values, codes = column.finish()
        tags = self._labels[self._group.tag]
        places = self._places_by_tag(tags)
        for tag, own in places.items():
            if not tag:
                raise BadInput(f"row {rows[own[0]]}: {tags.name!r} is blank. Write the tag's name.")
            part = values[own], codes[own]
            apply_states(tag, *part, column.words, self._options, self._notices)
            values[own], codes[own] = part
        self._reject_bad(index, values, codes, judge)
        clock = stamps.clock[:0]
        for tag, own in places.items():
            if not np.array_equal(own_clock := stamps.clock[own], clock):
                clock = own_clock  # tags with the same times share one copy
            own_stamps = Stamps(clock, stamps.offsets[own])
            timeline = Timeline(*to_instants(own_stamps, rows[own], self._options), rows[own])
            yield Series(tag, self._unit(tag, own), timeline, values[own], codes[own], column.words)

    def _places_by_tag(self, tags: LabelColumn) -> Mapping[str, Integers]:
        chosen = self._options.tags
        check_size(1, len(tags.labels))
        codes = tags.codes().astype(np.int16)  # NumPy sorts these by radix
        order = np.argsort(codes, kind="stable").astype(np.int32)
        parts = np.split(order, np.cumsum(np.bincount(codes))[:-1])
        named = zip(tags.labels, parts, strict=False)
        alike = Counter(" ".join(tag.casefold().split()) for tag in tags.labels)
        if twins := [tag for tag in tags.labels if alike[" ".join(tag.casefold().split())] > 1]:
            self._notices.add(
                "similar_tags",
                f"tags that differ only in case or spacing are kept apart: {twins}",
                *twins,
            )
        return {tag: places for tag, places in named if not chosen or tag in chosen}

    def _unit(self, tag: str, own: Integers) -> str | None:
        if self._group.unit is None:
            return words.unit_in(tag)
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

    def tag_names(self) -> list[str]:
        if self._group.tag is not None:
            return list(self._labels[self._group.tag].labels)
        return [self._header.names[index] for index in self._group.values]
