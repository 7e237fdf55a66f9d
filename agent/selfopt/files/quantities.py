"""Field types for the quantities in users' files."""

import math
import re
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

SECONDS_PER = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
LONGEST_DURATION = 1000 * 366 * 86400.0  # such as "99999d" may stand for "for ever"
_AMOUNT = r"\s*+((?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?)\s*+"


def parse_duration(text: object) -> float:
    """Seconds in a text such as "200ms", "6min" or "2h"."""
    match = re.fullmatch(_AMOUNT + r"(ms|s|min|h|d)\s*", text) if isinstance(text, str) else None
    if not match or not math.isfinite(seconds := float(match[1]) * SECONDS_PER[match[2]]):
        raise ValueError(f'{text!r} is not a duration; write text such as "200ms", "6min" or "2h"')
    if seconds > LONGEST_DURATION:
        raise ValueError(f"{text!r} is over a thousand years; check the number and its unit")
    return seconds


def parse_rate(text: object) -> float:
    """Units per second in a text such as "0.5/s" or "2/h"."""
    match = re.fullmatch(_AMOUNT + r"/\s*(s|min|h|d)\s*", text) if isinstance(text, str) else None
    if not match or not 0 < float(match[1]) < math.inf:
        raise ValueError(
            f'{text!r} is not a rate above zero; write text such as "0.5/s", "2/min" or "1/h"'
        )
    return float(match[1]) / SECONDS_PER[match[2]]


def format_duration(seconds: float) -> str:
    """The shortest natural spelling, to three figures."""
    unit = next((unit for unit in ("h", "min", "s") if seconds >= SECONDS_PER[unit]), "ms")
    return f"{float(f'{seconds / SECONDS_PER[unit]:.3g}'):g}{unit}"


def _longer_than_zero(seconds: float) -> float:
    if seconds <= 0:
        raise ValueError("must be longer than zero")
    return seconds


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"write [low, high] with low below high, not {list(pair)}")
    return pair


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise ValueError("a path cannot hold a zero character; remove it")
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path


Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Flag = Annotated[bool, Field(strict=True)]
Interval = Annotated[tuple[Number, Number], AfterValidator(_ordered)]
DurationOrZero = Annotated[float, BeforeValidator(parse_duration)]
Duration = Annotated[DurationOrZero, AfterValidator(_longer_than_zero)]
Rate = Annotated[float, BeforeValidator(parse_rate)]
RelativePath = Annotated[Path, AfterValidator(_beside_the_file)]
