"""Numbers and statuses, to and from their OPC UA forms."""

import math

from asyncua import ua

from selfopt.control.number_types import FLOAT_MAX, INTEGER_RANGES
from selfopt.control.reading import Reading
from selfopt.host.link import Outcome, Result
from selfopt.runtime.opcua.failures import status_name

_FLOAT_MAX = {"Float": FLOAT_MAX, "Double": math.inf}
NUMBER_TYPES = frozenset(_FLOAT_MAX | INTEGER_RANGES)

_BAD, _UNCERTAIN = 1 << 31, 1 << 30
# A gateway answers so when it lost touch with the controller, perhaps after passing the write on.
_UNANSWERED = ("BadTimeout", "BadRequestTimeout", "BadCommunicationError", "BadRequestInterrupted")
_GOOD = Outcome(Result.GOOD)


def to_reading(result: ua.DataValue, accept_local_override: bool) -> Reading:
    code = result.StatusCode.value if result.StatusCode else 0
    value = result.Value.Value if result.Value else None
    fault = ""
    if code:
        name = status_name(code)
        # A forced value does not answer to the plant: integrating on it would wind up.
        if code & (_BAD | _UNCERTAIN) or (
            name == "GoodLocalOverride" and not accept_local_override
        ):
            fault = name
    if type(value) is not float:
        if isinstance(value, int):
            value = int(value)
        else:
            value, fault = math.nan, fault or "BadTypeMismatch"
    stamp = result.SourceTimestamp
    return Reading(value, fault, stamp.timestamp() if stamp else None)


def to_variant(value: float, data_type: str) -> ua.Variant:
    """Raises ValueError rather than cut off a fraction, wrap or overflow."""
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
