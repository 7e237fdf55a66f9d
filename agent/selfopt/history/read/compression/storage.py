"""What the reader records of each compressed tag."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from selfopt.files.quantities import format_duration
from selfopt.files.schema import suggestion
from selfopt.history.options import EVERY_TAG, OptionNeeded, ReadOptions
from selfopt.history.read.compression.outages import joined, shared_outages, silences_of
from selfopt.history.read.compression.points import FEW, MANY, Points, last_digit, samples, scan_of
from selfopt.history.read.compression.recognition import recognise
from selfopt.history.record import Floats, History, Interpolation, Notices, Storage
from selfopt.history.spacing import is_even, off_line


def with_storage(
    history: History, bad: Mapping[str, Floats], options: ReadOptions, notices: Notices
) -> History:
    """The history with its `storage`. `bad` has the seconds of each tag's bad samples."""
    for tag in options.interpolation:
        if tag not in (EVERY_TAG, *history.tags):
            raise OptionNeeded(
                f"--interpolation: there is no {tag!r}: {suggestion(tag, history.tags)}"
            )
    methods, filled = recognise(history, options)
    if not methods:
        return history
    even = is_even(np.diff(history.seconds))
    silences = {
        tag: silences_of(history, tag, tag in methods and not (tag in filled and even), options)
        for tag in history.tags
    }
    shared = shared_outages(history, np.vstack(list(silences.values())), options)
    storage = {}
    for tag, method in methods.items():
        points = Points(*samples(history, tag))
        resumed = np.append(points.t, np.inf)[np.searchsorted(points.t, bad[tag], side="right")]
        outages = np.vstack([silences[tag], shared, np.column_stack([bad[tag], resumed])])
        storage[tag] = Storage(method, scan_of(points), _deviation(points, method), joined(outages))
    _tell(storage, notices)
    return dataclasses.replace(history, storage=storage)


def _deviation(points: Points, method: Interpolation) -> float:
    """How far the true signal may lie from the trend; 0 for a setpoint or a switch."""
    y = points.y[np.r_[True, points.moves > 0]]
    if len(y) < 6 or len(np.unique(y)) < 0.1 * min(len(y), MANY):
        return 0.0
    if method == "hold":
        moves = points.exceptions[points.exceptions > 0]
        least = float(np.quantile(moves, 0.03)) if len(moves) else 0.0
        return least if least < 0.1 * np.ptp(y) or len(y) >= FEW else 0.0
    bends = np.abs(off_line(points.t, points.y))
    bends = bends[bends > 4 * last_digit(y)]
    return min(float(np.median(bends)), 0.05 * float(np.ptp(y))) if len(bends) else 0.0


def _tell(storage: Mapping[str, Storage], notices: Notices) -> None:
    readings = {
        "hold": "by a deadband or on change, so each value holds until the next",
        "linear": "as by a swinging door, so its points are joined by lines",
    }
    for method, reading in readings.items():
        if tags := [tag for tag, own in storage.items() if own.interpolation == method]:
            listed = ", ".join(map(repr, tags[:10])) + (" and more" if len(tags) > 10 else "")
            text = f"{listed}: read as compressed {reading} (--interpolation)"
            notices.add("compressed", text, *tags)
    for tag, own in storage.items():
        if len(ended := own.outages[np.isfinite(own.outages[:, 1])]):
            longest = format_duration(float(np.diff(ended).max()))
            text = f"{tag!r} has outages, which are not bridged: {len(ended)}, up to {longest}"
            notices.add("outages", f"{text} (--max-gap)", tag)
