"""Putting every tag's samples in order on one axis of time."""

import dataclasses
import functools
from collections.abc import Iterable

import numpy as np

from selfopt.core.notices import Notice
from selfopt.errors import BadInput
from selfopt.history.limits import check_size
from selfopt.history.options import OptionNeeded, ReadOptions
from selfopt.history.read.compression.storage import with_storage
from selfopt.history.read.gathering import Series, Timeline
from selfopt.history.read.numerals import BLANK, count_words
from selfopt.history.read.vocabulary import WINCC_EVENTS, WINCC_STOPS
from selfopt.history.read.zones import may_be_repeated_hour, moment
from selfopt.history.record import MICROSECONDS, Floats, History, Integers, Notices


def merge(
    every: Iterable[Series], options: ReadOptions, source: str, told: Iterable[Notice]
) -> History:
    notices = Notices(told)
    by_tag: dict[str, Series] = {}
    stops = np.empty(0, np.int64)
    for series in every:
        if series.tag in WINCC_EVENTS:
            notices.add("logger_events", f"{series.tag} is an event of the logger, and no tag")
            stops = np.union1d(
                stops, series.timeline.instants if series.tag in WINCC_STOPS else stops
            )
        elif (first := by_tag.setdefault(series.tag, series)) is not series:
            _check_same(first, series)
            notices.add(
                "repeated_tag",
                f"{series.tag!r} appears twice with the same values, and is read once",
                series.tag,
            )
    timelines = list(dict.fromkeys(series.timeline for series in by_tag.values()))
    times = _union([timeline.instants for timeline in timelines], len(by_tag))
    if not len(times):
        raise OptionNeeded("holds no rows of data. Check the export, or give --time-format.")
    offsets = _offsets(timelines, times)
    del timelines
    tags = tuple(tag for tag in options.tags if tag in by_tag) or tuple(by_tag)
    # By column, so that each tag's samples lie together and its copy can be freed at once.
    values = np.empty((len(times), len(tags)), order="F")
    units, status_words, bad, repeats = {}, {}, {}, 0
    for index, tag in enumerate(tags):
        series = by_tag.pop(tag)
        instants, own, codes = _in_order(series, options)
        repeats = max(repeats, len(series.values) - len(own))
        if len(own) == len(times):
            values[:, index] = own
        else:
            values[:, index] = np.nan
            values[np.searchsorted(times, instants), index] = own
        status_words[tag] = count_words(codes, series.words)
        # In a wide table of rows on change, a blank only says that the tag did not move.
        blank = series.words.index(BLANK) if series.wide and BLANK in series.words else -1
        bad[tag] = np.union1d(instants[(codes >= 0) & (codes != blank)], stops) / MICROSECONDS
        if series.unit:
            units[tag] = series.unit
    if repeats:
        kept = f"the {options.duplicates}" if options.duplicates else "the good value"
        notices.add(
            "repeated_times",
            f"rows that repeat a time: {repeats}; each time counts once, with {kept}",
        )
    if empty := [tag for index, tag in enumerate(tags) if np.isnan(values[:, index]).all()]:
        notices.add(
            "no_good_value",
            f"no good value in {', '.join(map(repr, empty[:20]))} (--state reads words)",
            *empty,
        )
    history = History(
        tags=tags,
        values=values,
        units=units,
        status_words=status_words,
        source=source,
        times=times.astype("datetime64[us]"),
        utc_offsets=offsets,
    )
    history = with_storage(history, bad, options, notices)
    return dataclasses.replace(history, notices=tuple(dict.fromkeys(notices)))


def _check_same(first: Series, second: Series) -> None:
    if not (
        np.array_equal(first.timeline.instants, second.timeline.instants)
        and np.array_equal(first.values, second.values, equal_nan=True)
    ):
        raise OptionNeeded(
            f"two columns are named {first.tag!r} and their values differ. Rename one, or name "
            "every column with --names."
        )


def _sorted_once(instants: Integers) -> Integers:
    ordered = np.sort(instants, kind="stable")  # quick on what is nearly in order
    return ordered[np.diff(ordered, prepend=ordered[:1] - 1) > 0]


def _union(axes: list[Integers], tags: int) -> Integers:
    def join(known: Integers, more: Integers) -> Integers:
        if not np.array_equal(known, more):
            known = _sorted_once(np.concatenate([known, more]))
        check_size(len(known), tags)
        return known

    return functools.reduce(join, axes, np.empty(0, np.int64))


def _offsets(timelines: list[Timeline], times: Integers) -> Integers | None:
    used = [timeline for timeline in timelines if len(timeline.rows)]
    if all(timeline.offsets is None for timeline in used):
        return None
    offsets = np.zeros(len(times), dtype=np.int64)
    for timeline in reversed(used):
        if timeline.offsets is None:
            raise OptionNeeded("some tags' times have an offset and others' none. Give --timezone.")
        offsets[np.searchsorted(times, timeline.instants)] = timeline.offsets
    return offsets


def _in_order(series: Series, options: ReadOptions) -> tuple[Integers, Floats, Integers]:
    """The series sorted, with one sample per time. A good value always beats a missing one."""
    instants = series.timeline.instants
    if (np.diff(instants) > 0).all():
        return instants, series.values, series.codes
    order = np.argsort(instants, kind="stable")
    instants, values = instants[order], series.values[order]
    starts = np.flatnonzero(np.r_[True, np.diff(instants) > 0])
    good = ~np.isnan(values)
    differ = np.fmax.reduceat(values, starts) > np.fmin.reduceat(values, starts)
    if differ.any() and options.duplicates is None:
        same_time = good & (instants == instants[starts[differ.argmax()]])
        raise _conflict(series, order[same_time])
    places = np.arange(len(values))
    if options.duplicates == "last":
        chosen = np.maximum.reduceat(np.where(good, places, -1), starts)
    else:
        chosen = np.minimum.reduceat(np.where(good, places, len(values)), starts)
    chosen = np.where((chosen < 0) | (chosen == len(values)), starts, chosen)
    kept = values[chosen]
    if options.duplicates == "mean":
        sums = np.add.reduceat(np.where(good, values, 0.0), starts)
        kept[differ] = sums[differ] / np.add.reduceat(good.astype(int), starts)[differ]
    return instants[starts], kept, series.codes[order[chosen]]


def _conflict(series: Series, places: Integers) -> BadInput:
    timeline, values = series.timeline, series.values
    first = places[0]
    second = next(place for place in places if values[place] != values[first])
    clock = int(timeline.instants[first])
    cause = "If each row is about one tag, give --tag-column and --value-column. Otherwise"
    if timeline.offsets is not None:
        clock += int(timeline.offsets[first]) * 1_000_000
    elif may_be_repeated_hour(clock):
        cause = "If daylight saving ended then, give --timezone, such as Europe/Oslo. Otherwise"
    return OptionNeeded(
        f"rows {timeline.rows[first]} and {timeline.rows[second]} repeat the time {moment(clock)} "
        f"with different values of {series.tag!r} ({values[first]:.15g} and "
        f"{values[second]:.15g}). {cause} choose with --duplicates first, last or mean."
    )
