"""What code reads of a design's `predicted` and `provenance`.

A file may hold anything under those keys, and is kept as it is. An entry that is not as described
here counts as absent.
"""

from collections.abc import Sequence
from typing import Any

import pydantic
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, NonNegativeFloat, PositiveFloat
from pydantic_core import PydanticUseDefault

from selfopt.core.notices import Notice

# Files from before `warning_codes` have only these words to tell their tuning warnings by.
_UNCODED = {
    "a cautious guess": "cautious_gains",
    "the step test of": "step_gain",
    "The loops did not settle in the closed-loop check": "unsettled",
}


class _Lenient(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    @pydantic.field_validator("*", mode="wrap")
    @classmethod
    def _absent_if_invalid(cls, value: Any, handler: pydantic.ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except pydantic.ValidationError:
            raise PydanticUseDefault from None


class Fit(BaseModel):
    """How c answered a step in its input."""

    gain: PositiveFloat
    lag_seconds: NonNegativeFloat
    delay_seconds: NonNegativeFloat


class TuningRecord(_Lenient):
    # The longest cycle for which the gains were checked.
    period_seconds: PositiveFloat | None = None
    fits: list[Fit] | None = None


class Provenance(_Lenient):
    selfopt: str = ""
    nominal: dict[str, float] = {}
    Gy: list[list[float]] = []  # measurements × inputs
    table: dict[str, Any] | None = None
    tuning: TuningRecord = Field(default_factory=TuningRecord)
    warnings: list[str] = []
    warning_codes: list[str] = []

    @property
    def notices(self) -> list[Notice]:
        codes = self.warning_codes
        if len(codes) != len(self.warnings):
            codes = [next((c for w, c in _UNCODED.items() if w in x), "") for x in self.warnings]
        return list(map(Notice, codes, self.warnings))


class Losses(_Lenient):
    mean: float | None = None
    worst: float | None = None


class Bends(_Lenient):
    # The lowest and highest gain from the inputs to a c with terms, if it varies.
    gains: tuple[float, FiniteFloat] | None = None


class Predicted(_Lenient):
    """In the study's `cost_unit`, on unseen scenarios."""

    cost_unit: str = ""
    perfect: Losses = Field(default_factory=Losses)
    biased: Losses = Field(default_factory=Losses)
    saving: float | None = None
    terms: Bends = Field(default_factory=Bends)


def warning_keys(warnings: Sequence[str]) -> dict[str, list[str]]:
    """The entries of `provenance` that keep these warnings with their codes."""
    codes = [w.code if isinstance(w, Notice) else "" for w in warnings]
    return {"warnings": list(map(str, warnings)), "warning_codes": codes}
