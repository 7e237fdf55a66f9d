"""The schema of design.json: all that the design tools and the agent share."""

import json
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from selfopt.core.constraints import Constraint, Limits, Priority, Resting
from selfopt.core.formula import Formula, Price, Terms
from selfopt.core.provenance import Predicted, Provenance
from selfopt.core.supervision import Supervision
from selfopt.files.quantities import Interval, Number, Positive
from selfopt.files.schema import Section, parse_json, validate
from selfopt.files.text import read_text, write_atomically

# Only a file with a quadratic c has this format, which an agent that cannot run it refuses.
QUADRATIC_FORMAT = 2


def _known_format(version: object) -> int:
    if type(version) not in (int, float) or version not in (1, QUADRATIC_FORMAT):
        raise ValueError(
            f"this selfopt reads format 1 and 2, not {version!r}; correct it or upgrade selfopt"
        )
    return 1 if version == 1 else QUADRATIC_FORMAT


Format = Annotated[int, BeforeValidator(_known_format)]


def format_for(terms: Iterable[Terms | None]) -> int:
    return QUADRATIC_FORMAT if any(each and each.quadratic for each in terms) else 1


class Combination(Section):
    """Controlled variables c = H y − setpoint, one per input, scaled so that H Gy = I."""

    inputs: list[str] = Field(min_length=1)
    measurements: list[str] = Field(min_length=1)
    H: list[list[Number]]
    setpoint: list[Number]
    kc: list[Positive]
    ti_seconds: list[Positive]
    Juu: list[list[Number]] | None = None
    # What prices or curvature add to c.
    terms: Terms | None = None
    resting: list[Resting] = Field(default_factory=list)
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
        for index, each in enumerate(self.resting):
            if each.input not in self.inputs or len(each.gains) != nu:
                raise ValueError(f"resting[{index}]: needs one of the inputs, and {nu} gains")
        whole = np.column_stack([self.H, *(each.gains for each in self.resting)])
        if np.linalg.matrix_rank(_unit_columns(whole)) < nu:
            raise ValueError("H: its rows are not independent, so H Gy = I cannot hold")
        if self.Juu is not None:
            _check_matrix("Juu", self.Juu, nu, nu, "inputs × inputs")
            Juu = np.array(self.Juu)
            if not np.allclose(Juu, Juu.T, rtol=1e-6) or np.linalg.eigvalsh(Juu)[0] <= 0:
                raise ValueError("Juu: must be symmetric and positive definite")
        if terms := self.terms:
            _check_matrix("terms.W", terms.W, nu, len(terms.products), "inputs × products")
            if (found := len(terms.centre)) != (wanted := ny + len(terms.prices)):
                raise ValueError(
                    f"terms.centre: expected one number per measurement and price ({wanted}), "
                    f"found {found}"
                )
        return self

    @property
    def tuned_inputs(self) -> list[str]:
        """Those with a response of their own: all but the ones that rest on a limit."""
        return [name for name in self.inputs if all(name != each.input for each in self.resting)]

    @property
    def formula(self) -> Formula:
        return Formula(np.array(self.H), np.array(self.setpoint), self.terms)


def _check_matrix(key: str, rows: list[list[float]], height: int, width: int, axes: str) -> None:
    if len(rows) != height or any(len(row) != width for row in rows):
        widths = " or ".join(str(n) for n in sorted({len(row) for row in rows})) or "0"
        raise ValueError(
            f"{key}: expected {height} × {width} ({axes}), found {len(rows)} × {widths}"
        )


def _unit_columns(matrix: np.ndarray) -> np.ndarray:
    """Removes the measurements' units, which would otherwise decide a rank test."""
    largest = np.abs(matrix).max(axis=0)
    return np.asarray(matrix / np.where(largest > 0, largest, 1.0))


class Fallback(Combination):
    """A combination for the same inputs that does without one of the usual measurements."""

    format: Format = 1
    without: str | None = None
    # Accepted so that a whole design can be pasted in as a fallback.
    held: list[Any] = Field(default_factory=list)
    prices: list[Any] = Field(default_factory=list)
    fallbacks: list[Any] = Field(default_factory=list, max_length=0)
    supervision: Any = None
    provenance: dict[str, Any] = Field(default_factory=dict)


class HeldLimit(Section):
    """An active limit that the design takes to be held at `value`, by the plant's own loops."""

    name: str
    side: Literal["min", "max"]
    value: Number
    # The input that holding it uses up.
    input: str


class LimitLoop(Section):
    """A PI loop on c = (measurement − value) / gain, where `gain` is the input's on it."""

    gain: Number
    kc: Positive
    ti_seconds: Positive


class SwitchedLimit(HeldLimit):
    """A limit that the agent keeps everywhere and holds in some regions.

    With `loop` it is on a measurement. Without, it is on the input itself.
    """

    hysteresis: Positive
    loop: LimitLoop | None = None
    priority: Priority = 1

    @model_validator(mode="after")
    def _check_loop(self) -> Self:
        if self.loop is None and self.name != self.input:
            raise ValueError(f"add loop, the gains with which {self.input} holds {self.name}")
        if self.loop is not None and self.loop.gain == 0:
            raise ValueError("loop.gain: must not be zero")
        return self

    @property
    def sign(self) -> float:
        return 1.0 if self.side == "min" else -1.0

    def __str__(self) -> str:
        return f"{self.name} {'≥' if self.side == 'min' else '≤'} {self.value:g}"


class Region(Section):
    """One set of active limits. The first region's design is the file's own top level."""

    name: str = Field(min_length=1)
    # Among the switched limits.
    holds: dict[str, Literal["min", "max"]] = Field(default_factory=dict)
    # Of the other switched limits' variables, by each free input.
    gains: dict[str, list[Number]] = Field(default_factory=dict)
    # Absent if the limits use up every input.
    design: "Design | None" = None


class Switching(Section):
    dwell_seconds: Positive
    limits: list[SwitchedLimit] = Field(min_length=1)

    def held_in(self, region: Region) -> list[SwitchedLimit]:
        return [limit for limit in self.limits if region.holds.get(limit.name) == limit.side]


class Design(Combination):
    """The contents of design.json."""

    format: Format
    prices: list[Price] = Field(default_factory=list)
    held: list[HeldLimit] = Field(default_factory=list)
    constraints: list[Constraint] = Field(default_factory=list)
    # The study's limits on the inputs, less their back-off. An agent file can only narrow them.
    bounds: dict[str, Interval] = Field(default_factory=dict)
    fallbacks: list[Fallback] = Field(default_factory=list)
    regions: list[Region] = Field(default_factory=list)
    switching: Switching | None = None
    supervision: Supervision | None = None
    provenance: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_fallbacks(self) -> Self:
        for index, fallback in enumerate(self.fallbacks):
            if fallback.inputs != self.inputs:
                raise ValueError(
                    f"fallbacks[{index}].inputs: expected {self.inputs}, found {fallback.inputs}"
                )
        return self

    @model_validator(mode="after")
    def _check_constraints(self) -> Self:
        inputs, sides = self.all_inputs, dict[tuple[str, str], float]()
        for index, row in enumerate(self.constraints):
            key = f"constraints[{index}]"
            if len(row.gains) != len(inputs):
                raise ValueError(
                    f"{key}.gains: expected one number for each of {', '.join(inputs)}"
                )
            if row.name in inputs or (row.name, row.side) in sides:
                raise ValueError(f"{key}: {row.name!r} is an input, or is listed twice")
            sides[row.name, row.side] = row.value
            if sides.get((row.name, "min"), -np.inf) > sides.get((row.name, "max"), np.inf):
                raise ValueError(f"{key}: the min of {row.name} is above its max")
        if unknown := [name for name in self.bounds if name not in inputs]:
            raise ValueError(f"bounds: {unknown[0]!r} is not one of the inputs")
        if self.keeps_limits and not self.regions and self.Juu is None:
            raise ValueError("Juu: is missing; it decides which inputs give way to a constraint")
        return self

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        names = [price.name for price in self.prices]
        if repeated := [name for name, n in Counter(names).items() if n > 1]:
            raise ValueError(f"prices: {repeated[0]!r} is listed twice")
        designs = filter(None, self.by_region)
        found = [x.terms for own in designs for x in (own, *own.fallbacks) if x.terms]
        if unknown := [name for terms in found for name in terms.prices if name not in names]:
            raise ValueError(f"prices: add {unknown[0]!r}, which a terms.prices names")
        if self.format < format_for(found):
            raise ValueError(f"format: must be {QUADRATIC_FORMAT}, since c is quadratic")
        if self.format > format_for(found):
            raise ValueError(
                f"format: {self.format} is for a quadratic c, and this selfopt finds none here; "
                "correct it or upgrade selfopt"
            )
        return self

    @model_validator(mode="after")
    def _check_regions(self) -> Self:
        if self.switching is None and not self.regions:
            return self
        if self.switching is None or len(self.regions) < 2:
            raise ValueError("regions: give switching and two regions or more, or neither")
        if len({(x.name, x.side) for x in self.switching.limits}) < len(self.switching.limits):
            raise ValueError("switching.limits: a limit is listed twice")
        if self.regions[0].design is not None:
            raise ValueError("regions[0].design: the first region's is the top level; remove it")
        for index, (region, own) in enumerate(zip(self.regions, self.by_region, strict=True)):
            earlier = self.regions[:index]
            if any(region.name == other.name or region.holds == other.holds for other in earlier):
                raise ValueError(f"regions[{index}]: an earlier one has the same name or holds")
            if region.design is not None and region.design.regions:
                raise ValueError(f"regions[{index}].design: cannot have regions of its own")
            _check_region(f"regions[{index}]", region, own, self.switching, self.all_inputs)
        return self

    @property
    def keeps_limits(self) -> bool:
        return bool(
            self.constraints or self.bounds or any(x.resting for x in (self, *self.fallbacks))
        )

    @property
    def limits(self) -> Limits:
        """Of a design without regions."""
        return Limits(self.inputs, np.array(self.Juu), self.constraints, bounds=self.bounds)

    @property
    def origin(self) -> Provenance:
        return Provenance.model_validate(self.provenance)

    @property
    def prediction(self) -> Predicted:
        return Predicted.model_validate(self.predicted)

    @property
    def by_region(self) -> "list[Design | None]":
        return [self, *(region.design for region in self.regions[1:])]

    @property
    def all_inputs(self) -> list[str]:
        """Those that the agent moves in any region."""
        names = [name for own in self.by_region if own for name in own.inputs]
        names += [limit.input for limit in self.switching.limits] if self.switching else []
        return list(dict.fromkeys(names))

    @property
    def all_measurements(self) -> list[str]:
        """Those that the agent uses in any region, while all is well."""
        names = [name for own in self.by_region if own for name in own.measurements]
        names += [x.name for x in self.switching.limits if x.loop] if self.switching else []
        return list(dict.fromkeys([*names, *(row.name for row in self.constraints)]))


def _check_region(
    key: str, region: Region, own: Design | None, switching: Switching, inputs: list[str]
) -> None:
    held, free = switching.held_in(region), own.inputs if own else []
    if len(held) < len(region.holds):
        raise ValueError(f"{key}.holds: names a limit that is not among switching.limits")
    if sorted(used := [*free, *(limit.input for limit in held)]) != sorted(inputs):
        raise ValueError(
            f"{key}: each of {', '.join(inputs)} must be free or hold one limit; "
            f"found {', '.join(used) or 'none'}"
        )
    for limit in switching.limits:
        if free and limit not in held and len(region.gains.get(limit.name, ())) != len(free):
            raise ValueError(f"{key}.gains.{limit.name}: expected one number per free input")


def load_design(path: Path | str) -> Design:
    """Read and check a design file.

    Parameters
    ----------
    path : path
        A design.json, as `selfopt design` writes it.

    Returns
    -------
    Design
        It has the file's keys as attributes, such as `inputs`, `measurements` and `H`.

    Examples
    --------
    In a folder made by `selfopt init DIR --case starter`, after
    `selfopt design study.toml --out .` has been run there.

    >>> from selfopt import load_design
    >>> found = load_design("design.json")
    >>> found.inputs, len(found.measurements)
    (['Split'], 4)
    """
    path = Path(path)
    return validate(parse_json(read_text(path), path), Design, path)


def save_design(design: Design, path: Path) -> None:
    content = {"format": design.format} | design.model_dump(mode="json", exclude_defaults=True)
    write_atomically(path, json.dumps(content, indent=1, allow_nan=False) + "\n")
