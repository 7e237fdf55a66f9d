"""A historian's two ways of storing by exception, and the long table that it exports."""

import numpy as np


def deadband(y, deviation, longest=None):
    """The places of the samples that differ from the last one kept by more than `deviation`."""
    kept = [0]
    for place, value in enumerate(y):
        if abs(value - y[kept[-1]]) > deviation or place - kept[-1] == longest:
            kept.append(place)
    return np.array(kept)


def swinging_door(y, deviation, longest=None):
    """The last sample before no line from the one kept passes within `deviation` of them all."""
    kept, low, high, place = [0], -np.inf, np.inf, 1
    while place < len(y):
        span, rise = place - kept[-1], y[place] - y[kept[-1]]
        low, high = max(low, (rise - deviation) / span), min(high, (rise + deviation) / span)
        if low > high or span - 1 == longest:
            kept.append(place - 1)
            low, high = -np.inf, np.inf
        else:
            place += 1
    return np.array([*kept, len(y) - 1])


def write_long(path, period, columns, kept):
    """`kept` has each tag's places. Each tag is scanned a second after the one before it."""
    start, lines = np.datetime64("2024-03-14T00:00:00"), ["Tag,Timestamp,Value"]
    for shift, (tag, values) in enumerate(columns.items()):
        for place in kept[tag]:
            value = "I/O Timeout" if np.isnan(values[place]) else f"{values[place]:.5f}"
            lines.append(f"{tag},{start + int(place * period + shift)},{value}")
    path.write_text("\n".join(lines) + "\n")
    return path
