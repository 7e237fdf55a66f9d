"""What each column is for: time, tag name, value, quality or unit."""

import re
from dataclasses import dataclass, field

import numpy as np

from selfopt.files.schema import suggestion
from selfopt.history.options import OptionNeeded, ReadOptions
from selfopt.history.read import vocabulary as words
from selfopt.history.read.cell_units import number_in
from selfopt.history.read.counted_time import evident_format
from selfopt.history.read.header import Header, mostly_stamps
from selfopt.history.read.numerals import is_number
from selfopt.history.read.quality import code_of, holds_quality, is_good_word, is_quality_word
from selfopt.history.read.stamps import stamp_parts
from selfopt.history.record import Notices


@dataclass
class Group:
    """Columns that share their times: a whole wide or long table, or one time and value pair."""

    time: list[int]  # none, one, or a date and a clock
    counted: bool = False  # the times are plain numbers
    values: list[int] = field(default_factory=list)
    qualities: dict[int, list[int]] = field(default_factory=dict)  # by value column
    tag: int | None = None  # in a long table, whose value columns are alternatives
    unit: int | None = None
    keys: list[int] = field(default_factory=list)  # rows that differ in these are other signals
    labels: list[int] = field(default_factory=list)  # other columns of text, which may be keys


# The columns of InfluxDB's annotated CSV that are about the query, and not about a sample.
_INFLUX = ("result", "table", "_start", "_stop")


def find_groups(header: Header, options: ReadOptions, notices: Notices) -> list[Group]:
    names = header.names
    columns = [index for index in range(len(names)) if names[index] or header.cells(index)]
    if influx := "_time" in names and "table" in names:
        columns = [index for index in columns if names[index] not in _INFLUX]
    stated = [_column(header, name, "--quality-column") for name in options.quality_columns]
    stated += [index for index in columns if names[index] in options.quality_columns]
    groups = _time_groups(header, columns, options)
    timed = {index for group in groups for index in group.time}
    others = [index for index in columns if index not in timed]
    left_out = [i for i in others if mostly_stamps(header.cells(i)) or _is_row_counter(header, i)]
    others = [index for index in others if index not in left_out]
    pivoted = influx and "_value" not in names
    if (
        len(groups) == 1
        and not pivoted
        and _arrange_long(groups[0], header, others, stated, options)
    ):
        long = groups[0]
        known = {long.tag, long.unit, *long.keys, *long.values, *long.qualities[long.values[0]]}
        rest = [index for index in others if index not in known]
        texts = [index for index in rest if influx or _is_text(header, index)]
        long.keys += [
            i for i in texts if influx or words.names_source(names[i]) or words.names_tag(names[i])
        ]
        long.labels = [index for index in texts if index not in long.keys]
        left_out += [index for index in rest if index not in long.keys]
        unread = rest
    else:
        if len(groups) == 1 and groups[0].time:
            texts = [i for i in others if _holds_names(header, i) and _is_text(header, i)]
            # Here a column such as Reactor may also hold a state, so its labels must show more.
            sources = [i for i in texts if influx or words.names_source(names[i])]
            sources = [i for i in sources if options.states.keys().isdisjoint(header.cells(i))]
            (groups[0].keys if influx else groups[0].labels).extend(sources)
            left_out += [] if influx else sources
            others = [index for index in others if index not in sources]
        for index in others:
            owner = next((g for g in reversed(groups) if g.time and g.time[0] < index), groups[0])
            owner.values.append(index)
        for group in groups:
            _attach_qualities(group, header, stated, options, notices)
        left_out += [group.time[0] for group in groups if not group.values and group.time]
        groups = [group for group in groups if group.values]
        unread = [index for group in groups for index in group.values]
    for index in unread:
        cells = header.cells(index)
        coded = words.mentions_quality(names[index]) and not any(map(_is_fraction, cells))
        if cells and (
            coded or (all(map(is_quality_word, cells)) and any(map(is_good_word, cells)))
        ):
            text = f"{names[index]!r} looks like a quality column, but is not used as one"
            notices.add("quality_unused", f"{text} (--quality-column)", names[index])
    if not groups:
        raise OptionNeeded(
            "has times but no column of values. Check the export, or give --separator."
        )
    if len(groups) > 1:
        notices.add(
            "time_columns",
            "each tag takes its times from the nearest column to its left (--time-column)",
        )
    if left_out:
        listed = ", ".join(repr(names[i]) if names[i] else f"column {i + 1}" for i in left_out)
        notices.add(
            "columns_left_out", f"not read as tags: {listed}", *(names[i] for i in left_out)
        )
    name_unnamed(header, [index for group in groups for index in group.values], notices)
    return groups


def name_unnamed(header: Header, columns: list[int], notices: Notices) -> None:
    last_named = max((index for index, name in enumerate(header.names) if name), default=-1)
    for index in columns:
        if not header.names[index] and index < last_named:
            header.names[index] = f"column {index + 1}"
            notices.add(
                "unnamed_column",
                f"column {index + 1} has no name, and goes by its number (--names)",
            )


def _column(header: Header, name: str, flag: str) -> int:
    if name in header.names:
        return header.names.index(name)
    if re.fullmatch("[0-9]{1,5}", name) and 1 <= int(name) <= len(header.names):
        return int(name) - 1
    raise OptionNeeded(f"{flag}: there is no column {name!r}: {suggestion(name, header.names)}")


def _is_row_counter(header: Header, column: int) -> bool:
    """The index that pandas and R write in a first column without a name."""
    if column > 0 or header.names[0] not in ("", "Unnamed: 0"):
        return False
    counts = [code_of(cell) for cell in header.cells(0)]
    return None not in counts and len(set(counts)) == len(header.sample)


def _time_groups(header: Header, columns: list[int], options: ReadOptions) -> list[Group]:
    patterned = "%" in (options.time_format or "")
    found = [index for index in columns if mostly_stamps(header.cells(index))]
    if options.time_column is not None:
        chosen = _column(header, options.time_column, "--time-column")
        found = [index for index in found if index in (chosen, chosen + 1)]
        if chosen not in found:
            return [Group([chosen], counted=not patterned)]
        return _join_date_and_clock(header, found)[:1]
    named = [index for index in columns if words.names_time(header.names[index])]
    if found:
        if options.period is not None:
            raise OptionNeeded("has its own times, so --period does not apply. Leave it out.")
        if found[0] in named:  # then a column such as "Batch start" does not begin a pair
            found = [
                i for i in found if not header.names[i] or words.mentions_time(header.names[i])
            ]
        # A pair with nothing in it yet is still a pair.
        empty = [index for index in named if not header.cells(index) and index + 1 in columns]
        return _without_second_clocks(_join_date_and_clock(header, sorted(found + empty)))
    if options.period is not None:
        return [Group([])]
    counted = [index for index in named if any(map(is_number, header.cells(index)))]
    if patterned:
        return [Group([index]) for index in named or columns[:1]]
    if not counted and (options.time_format or _holds_calendar_numbers(header, columns[0])):
        counted = named[:1] or columns[:1]
    if counted:
        return _without_second_clocks([Group([index], counted=True) for index in counted])
    suspect = (named or columns)[0]
    raise OptionNeeded(
        f"no column holds times ({header.names[suspect]!r} starts with "
        f"{''.join(header.cells(suspect)[:1])[:40]!r}). Give --time-column and --time-format, or "
        "--period if the rows are evenly spaced."
    )


def _without_second_clocks(groups: list[Group]) -> list[Group]:
    """Drop a time column that directly follows another, such as UTC beside local time."""
    ends = {group.time[-1] for group in groups}
    return [group for group in groups if group.time[0] - 1 not in ends]


def _holds_calendar_numbers(header: Header, column: int) -> bool:
    try:
        numbers = np.array([float(cell.replace(",", ".")) for cell in header.cells(column)])
    except ValueError:
        return False
    if len(numbers) < 3 or (form := evident_format(numbers)) is None:
        return False
    if words.mentions_time(header.names[column]):
        return True
    steps = np.diff(numbers)
    # A flow may be of the size of an Excel day, but it does not rise in even steps.
    even = np.ptp(steps) <= 0.1 * np.median(steps) < 0.11
    return bool((steps >= 0).all() and steps.any() and (form != "excel" or even))


def _join_date_and_clock(header: Header, columns: list[int]) -> list[Group]:
    def kind(column: int) -> str:
        cells = header.cells(column)[:60]
        dated = [cell for cell in cells if stamp_parts(cell)[0]]
        if not dated:
            return "clock"
        # A workbook's date cell is a time at midnight.
        return "date" if all(":" not in re.sub("[T ]00:00:00$", "", c) for c in dated) else "both"

    groups: list[Group] = []
    for column in columns:
        last = groups[-1].time if groups else []
        if last == [column - 1] and {kind(column - 1), kind(column)} == {"date", "clock"}:
            last.insert(0 if kind(column) == "date" else 1, column)
        else:
            groups.append(Group([column]))
    return groups


def _arrange_long(
    group: Group, header: Header, others: list[int], stated: list[int], options: ReadOptions
) -> bool:
    """Fills in `group` if the table has a row per tag and time."""
    names = header.names
    qualities = [i for i in others if i in stated or words.names_quality(names[i])]
    group.unit = next((i for i in others if words.names_unit(names[i])), None)
    rest = [index for index in others if index not in qualities and index != group.unit]
    numeric = [index for index in rest if not _is_text(header, index)]
    values = [index for index in rest if words.names_value(names[index])]
    tags = [index for index in rest if words.names_tag(names[index])]
    # A "Signal" with fractions in it is a measurement, not a list of ids.
    tags = [i for i in tags if i not in numeric or not any(map(_is_fraction, header.cells(i)))]
    if options.value_column is not None:
        values = [_column(header, options.value_column, "--value-column")]
    if options.tag_column is not None:
        listed = (
            [options.tag_column] if options.tag_column in names else options.tag_column.split(",")
        )
        *keys, tag = (_column(header, name, "--tag-column") for name in listed)
        tags, group.keys = [tag], keys[::-1]
    elif not tags and len(numeric) == 1 and group.time:
        times = [tuple(row[index] for index in group.time) for row in header.sample]
        if values or len(set(times)) < 0.75 * len(times):
            tags = [i for i in rest if i not in numeric and _holds_names(header, i)][:1]
    # A name is better than an id, and InfluxDB's field than its measurement.
    tags.sort(key=lambda index: (index in numeric, names[index] != "_field"))
    if tags and not values and (tags[0] not in numeric or options.tag_column):
        candidates = [index for index in numeric if index not in tags]
        values = candidates if len(candidates) == 1 else []
    if not tags or not values:
        group.unit = None
        if options.tag_column is not None or options.value_column is not None:
            raise OptionNeeded("a long table needs both --tag-column and --value-column here.")
        return False
    if not group.time:
        raise OptionNeeded("a long table needs a time column, so --period does not apply.")
    group.tag, group.values, group.qualities = tags[0], values, {values[0]: qualities}
    return True


def _is_text(header: Header, column: int) -> bool:
    return not any(is_number(number_in(cell)) for cell in header.cells(column))


def _is_fraction(cell: str) -> bool:
    return is_number(cell) and code_of(cell) is None


def _holds_names(header: Header, column: int) -> bool:
    cells = header.cells(column)
    states = all(cell.lower() in words.STATES or is_quality_word(cell) for cell in cells)
    return len(cells) == len(header.sample) and not states


def _attach_qualities(
    group: Group, header: Header, stated: list[int], options: ReadOptions, notices: Notices
) -> None:
    names = header.names
    owners: dict[int, list[int]] = {}
    bare = []
    for index in group.values:
        name = re.sub(r"\.\d+$", "", names[index])  # pandas numbers repeats
        if index not in stated and not (
            re.search(f"q|{words.QUALITY_WORDS}", name.casefold().replace("_", ""))
            and holds_quality(name, header.cells(index), options)
        ):
            continue
        rivals = [i for i in group.values if i != index]
        if words.names_quality(name):
            bare.append(index)
        elif named := _tags_named_by(names[index], rivals, names):
            owners[index] = named
        elif index in stated and (stems := [i for i in rivals if _is_stem(names[i], name)]):
            owners[index] = [max(stems, key=lambda i: len(names[i]))]
        elif index in stated:
            bare.append(index)
    tags = [index for index in group.values if index not in owners and index not in bare]
    for index in bare:
        before = [tag for tag in tags if tag < index][-1:]
        # One column, or a few of different kinds, after all the tags.
        last = len({names[i] for i in bare}) == len(bare) and tags and min(bare) > max(tags)
        if (len(bare) == 1 or last) and len(tags) > 1 and before != tags[:1]:
            notices.add(
                "row_quality", f"{names[index]!r} is taken as the quality of every tag in its row"
            )
            before = tags
        owners[index] = before or tags
    if tags:
        group.values = tags
        group.qualities = {tag: [q for q in owners if tag in owners[q]] for tag in tags}


def _tags_named_by(name: str, columns: list[int], names: list[str]) -> list[int]:
    """The columns that a header such as "TI101.Quality" is about."""
    stems = []
    for parting in re.finditer(r"[\W_]+", name[:300]):
        left, right = name[: parting.start()], name[parting.end() :].rstrip("])")
        stems += [
            stem for stem, rest in ((left, right), (right, left)) if stem and _says_quality(rest)
        ]
    if not stems:
        return []
    forms = (
        f"(?:{'|'.join(map(re.escape, stems))})" + r"(?:[\W_]+(?i:value|pv|cv)[\])]?|\s*[\[(].*)?"
    )
    return [index for index in columns if re.fullmatch(forms, names[index])]


def _says_quality(text: str) -> bool:
    return text in ("q", "Q") or words.names_quality(text)


def _is_stem(tag: str, name: str) -> bool:
    return bool(tag) and name.startswith(tag) and not name[len(tag) :][:1].isalnum()
