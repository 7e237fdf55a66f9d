"""What flags say of the readings: a flag is 0 or 1, and a measurement may have its own."""

import math
from collections.abc import Mapping

from selfopt.control.reading import NOT_A_FLAG, Reading
from selfopt.control.settings import StepSettings

OUT_OF_SERVICE = "out of service"
# If both are false, the operator's word is the one that is given.
_SWITCHES = {"quality": "its quality tag says bad", "in_service": OUT_OF_SERVICE}
# Recorded data may lack a flag.
_TRUE = Reading(1)


class Flags:
    def __init__(self, settings: StepSettings) -> None:
        self._flags = tuple(dict.fromkeys(settings.flags().values()))
        self._switches = [
            (tag.node, flag, key)
            for tag in settings.measurements.values()
            for key in _SWITCHES
            if (flag := getattr(tag, key))
        ]

    def apply(self, readings: Mapping[str, Reading]) -> Mapping[str, Reading]:
        faults = {}
        for flag in self._flags:
            value, fault, _ = readings.get(flag, _TRUE)
            if not fault and value not in (0, 1) and math.isfinite(value):
                faults[flag] = NOT_A_FLAG
        for node, flag, key in self._switches:
            value, fault, _ = readings.get(flag, _TRUE)
            if fault := fault or faults.get(flag, ""):
                faults[node] = f"its {key} tag is bad ({fault})"
            elif value != 1:
                faults[node] = _SWITCHES[key]
        if not faults:
            return readings
        return {**readings, **{n: readings[n]._replace(fault=why) for n, why in faults.items()}}
