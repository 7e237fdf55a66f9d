"""The part of a study file that a simulation needs. Its other keys are the design's to check."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, BeforeValidator, Field, FiniteFloat, model_validator

from selfopt_sim.text import seconds_in

Span = Annotated[float, BeforeValidator(seconds_in), Field(gt=0)]
Interval = tuple[FiniteFloat, FiniteFloat]


class Described(BaseModel):
    unit: str = ""
    description: str = ""


class Input(Described):
    start: FiniteFloat
    limits: Interval
    back_off: FiniteFloat = 0.0

    @model_validator(mode="after")
    def _starts_inside(self) -> Self:
        low, high = self.limits
        if not low <= self.start <= high or high - low <= 2 * self.back_off:
            raise ValueError("start must lie within the limits, and they must leave it room")
        return self


class Disturbance(Described):
    nominal: FiniteFloat
    range: Interval | None = None


class Measurement(Described):
    error: FiniteFloat = 0.0
    relative_error: FiniteFloat = 0.0


class Constraint(BaseModel):
    min: FiniteFloat = float("-inf")
    max: FiniteFloat = float("inf")
    back_off: FiniteFloat = 0.0
    input: str | None = None


class Response(BaseModel):
    lag: Annotated[float, BeforeValidator(seconds_in)]


class Tuning(BaseModel):
    dynamics: str | None = None
    horizon: Span | None = None
    period: Span | None = None
    responses: dict[str, Response] = {}


class Design(BaseModel):
    hold_active: bool = False


class Study(BaseModel):
    format: Literal[1]
    model: str
    cost: str
    cost_unit: str = ""
    hours_per_year: Annotated[FiniteFloat, Field(gt=0)] = 8000
    inputs: dict[str, Input]
    disturbances: dict[str, Disturbance] = {}
    measurements: dict[str, Measurement] = {}
    constraints: dict[str, Constraint] = {}
    design: Design = Design()
    tuning: Tuning = Tuning()
