"""Numbers and statuses, to and from their OPC UA forms."""

import math

from asyncua import ua

from selfopt.control.number_types import FLOAT_MAX, INTEGER_RANGES, TEXT_TYPES
from selfopt.control.reading import (
    PINNED_CONSTANT,
    PINNED_HIGH,
    PINNED_LOW,
    UNCERTAIN_HIGH,
    UNCERTAIN_LOW,
    Reading,
)
from selfopt.control.tags import Tag
from selfopt.host.link import Outcome, Result
from selfopt.runtime.opcua.failures import status_name
from selfopt.runtime.opcua.structures import Layout, plain

_FLOAT_MAX = {"Float": FLOAT_MAX, "Double": math.inf}

_BAD, _UNCERTAIN = 1 << 31, 1 << 30
# A gateway answers so when it lost touch with the controller, perhaps after passing the write on.
_UNANSWERED = ("BadTimeout", "BadRequestTimeout", "BadCommunicationError", "BadRequestInterrupted")
_GOOD = Outcome(Result.GOOD)


def to_reading(
    result: ua.DataValue,
    accept_local_override: bool,
    tag: Tag | None = None,
    layout: Layout | None = None,
    is_sensor: bool = False,
) -> Reading:
    """Without a `tag`, the node's whole value as it is."""
    code = result.StatusCode.value if result.StatusCode else 0
    value = result.Value.Value if result.Value else None
    fault = ""
    if code:
        fault = _fault(code, accept_local_override, _limit(code, tag) if is_sensor else 0)
    if tag is not None:
        value = tag.number(tag.part_of(plain(value, layout)))
    if type(value) is not float:
        if isinstance(value, int):
            value = int(value)
        else:
            value, fault = math.nan, fault or "BadTypeMismatch"
    stamp = result.SourceTimestamp
    return Reading(value, fault, stamp.timestamp() if stamp else None)


def _limit(code: int, tag: Tag | None) -> int:
    """The limit bits: none, low, high or constant. A negative scale turns the raw range round."""
    bits = code >> 8 & 3
    return (0, 2, 1, 3)[bits] if tag and tag.scale < 0 else bits


def _fault(code: int, accept_local_override: bool, limit: int) -> str:
    name = status_name(code)
    if code & _BAD:
        return name
    if code & _UNCERTAIN:
        return (name, UNCERTAIN_LOW, UNCERTAIN_HIGH, name)[limit]
    # A forced or pinned value does not answer to the plant: integrating on it would wind up.
    if name == "GoodLocalOverride" and not accept_local_override:
        return name
    return ("", PINNED_LOW, PINNED_HIGH, PINNED_CONSTANT)[limit]


def to_variant(value: float | str, data_type: str) -> ua.Variant:
    """Raises ValueError rather than cut off a fraction, wrap or overflow."""
    if isinstance(value, str) or data_type in TEXT_TYPES:
        if not (isinstance(value, str) and data_type in TEXT_TYPES):
            raise ValueError(f"{value!r} does not fit the node's type, {data_type}")
        text = value if data_type == "String" else ua.LocalizedText(value)
        return ua.Variant(text, ua.VariantType[data_type])
    if not -math.inf < value < math.inf:
        raise ValueError(f"{value} is not a finite number")
    if data_type in _FLOAT_MAX:
        if abs(value) <= _FLOAT_MAX[data_type]:
            return ua.Variant(float(value), ua.VariantType[data_type])
    else:
        low, high = INTEGER_RANGES[data_type]
        if low <= int(value) <= high and value == int(value):
            number = bool(value) if data_type == "Boolean" else int(value)
            return ua.Variant(number, ua.VariantType[data_type])
    raise ValueError(f"{value} does not fit the node's type, {data_type}")


def to_outcome(code: int) -> Outcome:
    if code == 0:
        return _GOOD
    name = status_name(code)
    if code & _BAD:
        return Outcome(Result.UNKNOWN if name in _UNANSWERED else Result.REFUSED, name)
    return Outcome(Result.UNKNOWN if code & _UNCERTAIN else Result.GOOD, name)
