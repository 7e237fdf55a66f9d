"""The schema of design.json: all that the design tools and the agent share."""

import json
from collections import Counter
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from selfopt.files.quantities import Number, Positive
from selfopt.files.schema import Format, Section, parse_json, validate
from selfopt.files.text import read_text, write_atomically


class Combination(Section):
    """Controlled variables c = H y − setpoint, one per input, scaled so that H Gy = I."""

    inputs: list[str] = Field(min_length=1)
    measurements: list[str] = Field(min_length=1)
    H: list[list[Number]]
    setpoint: list[Number]
    kc: list[Positive]
    ti_seconds: list[Positive]
    Juu: list[list[Number]] | None = None
    predicted: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        for key in ("inputs", "measurements"):
            if repeated := [name for name, n in Counter(getattr(self, key)).items() if n > 1]:
                raise ValueError(f"{key}: {repeated[0]!r} is listed twice")
        nu, ny = len(self.inputs), len(self.measurements)
        for key in ("setpoint", "kc", "ti_seconds"):
            if (found := len(getattr(self, key))) != nu:
                raise ValueError(f"{key}: expected one number per input ({nu}), found {found}")
        _check_matrix("H", self.H, nu, ny, "inputs × measurements")
        if np.linalg.matrix_rank(_unit_columns(self.H)) < nu:
            raise ValueError("H: its rows are not independent, so H Gy = I cannot hold")
        if self.Juu is not None:
            _check_matrix("Juu", self.Juu, nu, nu, "inputs × inputs")
            Juu = np.array(self.Juu)
            if not np.allclose(Juu, Juu.T, rtol=1e-6) or np.linalg.eigvalsh(Juu)[0] <= 0:
                raise ValueError("Juu: must be symmetric and positive definite")
        return self


def _check_matrix(key: str, rows: list[list[float]], height: int, width: int, axes: str) -> None:
    if len(rows) != height or any(len(row) != width for row in rows):
        widths = " or ".join(str(n) for n in sorted({len(row) for row in rows})) or "0"
        raise ValueError(
            f"{key}: expected {height} × {width} ({axes}), found {len(rows)} × {widths}"
        )


def _unit_columns(rows: list[list[float]]) -> np.ndarray:
    """Removes the measurements' units, which would otherwise decide a rank test."""
    matrix = np.array(rows)
    largest = np.abs(matrix).max(axis=0)
    return np.asarray(matrix / np.where(largest > 0, largest, 1.0))


class Fallback(Combination):
    """A combination for the same inputs that does without one of the usual measurements."""

    format: Format = 1
    without: str | None = None
    # Accepted so that a whole design can be pasted in as a fallback.
    held: list[Any] = Field(default_factory=list)
    fallbacks: list[Any] = Field(default_factory=list, max_length=0)
    provenance: dict[str, Any] = Field(default_factory=dict)


class HeldLimit(Section):
    """An active limit that the design takes to be held at `value`, by the plant's own loops."""

    name: str
    side: Literal["min", "max"]
    value: Number
    # The input that holding it uses up.
    input: str


class Design(Combination):
    """The contents of design.json."""

    format: Format
    held: list[HeldLimit] = Field(default_factory=list)
    fallbacks: list[Fallback] = Field(default_factory=list)
    provenance: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_fallbacks(self) -> Self:
        for index, fallback in enumerate(self.fallbacks):
            if fallback.inputs != self.inputs:
                raise ValueError(
                    f"fallbacks[{index}].inputs: expected {self.inputs}, found {fallback.inputs}"
                )
        return self


def load_design(path: Path | str) -> Design:
    path = Path(path)
    return validate(parse_json(read_text(path), path), Design, path)


def save_design(design: Design, path: Path) -> None:
    content = {"format": design.format} | design.model_dump(mode="json", exclude_defaults=True)
    write_atomically(path, json.dumps(content, indent=1, allow_nan=False) + "\n")
