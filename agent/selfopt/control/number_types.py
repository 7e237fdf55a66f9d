"""Fitting numbers into the type of the node that will hold them."""

import math

import numpy as np

from selfopt.control.tags import Tag

INTEGER_RANGES = {
    "Boolean": (0, 1),
    "SByte": (-(2**7), 2**7 - 1),
    "Byte": (0, 2**8 - 1),
    "Int16": (-(2**15), 2**15 - 1),
    "UInt16": (0, 2**16 - 1),
    "Int32": (-(2**31), 2**31 - 1),
    "UInt32": (0, 2**32 - 1),
    "Int64": (-(2**63), 2**63 - 1),
    "UInt64": (0, 2**64 - 1),
}
NUMBER_TYPES = frozenset({*INTEGER_RANGES, "Float", "Double"})
TEXT_TYPES = frozenset({"String", "LocalizedText"})
FLOAT_MAX = float(np.finfo(np.float32).max)
# Beyond these, adding one no longer changes a floating-point number.
_COUNTER_RANGES = INTEGER_RANGES | {"Float": (0, 2**24), "Double": (0, 2**53)}


def next_beat(value: float, data_type: str) -> float:
    """The value just read plus one, wrapping in the node's type."""
    low, high = _COUNTER_RANGES[data_type]
    return int(value) + 1 if -high - 1 <= value < high else low


def representable(value: float, low: float, high: float, data_type: str) -> float | None:
    """The number of this type within [low, high] that is nearest to `value`, if there is one."""
    if data_type in INTEGER_RANGES:
        least, most = INTEGER_RANGES[data_type]
        low, high, value = max(math.ceil(low), least), min(math.floor(high), most), round(value)
    elif data_type == "Float":
        low, high = max(low, -FLOAT_MAX), min(high, FLOAT_MAX)
        if low > high:
            return None
        single = np.float32(min(max(value, low), high))
        if not low <= float(single) <= high:
            inward = FLOAT_MAX if float(single) < low else -FLOAT_MAX
            single = np.nextafter(single, np.float32(inward))
        return float(single) if low <= float(single) <= high else None
    return min(max(value, low), high) if low <= high else None


def scaled_representable(
    value: float, low: float, high: float, data_type: str, tag: Tag
) -> float | None:
    """As `representable`, where the node holds the tag's raw value."""
    if not tag.is_scaled:
        return representable(value, low, high, data_type)
    least, most = sorted((tag.raw(low), tag.raw(high)))
    # Scaling rounds, so a raw bound may lie a hair outside or inside the true one.
    hair = 4 * math.ulp(max(abs(low), abs(high), abs(tag.offset)) / abs(tag.scale))
    for margin in (-hair, hair):
        raw = representable(tag.raw(value), least + margin, most - margin, data_type)
        if raw is not None and low <= (scaled := raw * tag.scale + tag.offset) <= high:
            return scaled
    return None


def raw_for(value: float, data_type: str, tag: Tag) -> float:
    """What to write to the tag's node. Undoing a scale leaves a count a hair off a whole number."""
    raw = tag.raw(value)
    counted = tag.is_scaled and data_type in INTEGER_RANGES and math.isfinite(raw)
    return round(raw) if counted else raw


def resolution(size: float, data_type: str) -> float:
    """An upper bound on the gap between neighbouring numbers of this type near `size`."""
    if data_type in INTEGER_RANGES:
        return 1.0
    return abs(size) * 2.0**-23 if data_type == "Float" else 0.0
