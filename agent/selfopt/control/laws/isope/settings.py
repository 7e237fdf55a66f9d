"""The [isope] table of an agent file."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from selfopt.files.quantities import Duration, DurationOrZero, Interval, Number, Positive
from selfopt.files.schema import Section

Estimator = Literal["surface", "laguerre", "arx", "armax", "finite-differences", "broyden"]
STEADY_ESTIMATORS = ("finite-differences", "broyden")


def _or_else(remedy: str) -> WrapValidator:
    """One message for a key that takes several forms, in place of one for each form."""

    def validate(value: object, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"{remedy}, not {value!r}") from None

    return WrapValidator(validate)


Fraction = Annotated[Number, Field(gt=0, le=1)]
AtLeastZero = Annotated[Number, Field(ge=0)]
Order = Annotated[int, Field(strict=True, ge=0, le=20)]
ShareOfRange = Annotated[
    Fraction | dict[str, Fraction],
    _or_else("write a share of the range, above 0 and at most 1, or a table of one per setpoint"),
]


class Constraint(Section):
    """A limit on an output. With a penalty it is soft."""

    # The table's own name if left out.
    expression: str | None = None
    min: Number | None = None
    max: Number | None = None
    back_off: AtLeastZero = 0.0
    penalty: Positive | None = None

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min, max or both")
        low, high = self.min, self.max
        if low is not None and high is not None and low + self.back_off >= high - self.back_off:
            raise ValueError("min, max and back_off leave no room; widen the limits")
        return self


class Parameter(Section):
    """An input of the model that is fitted to the measurements."""

    start: Number
    limits: Interval

    @model_validator(mode="after")
    def _check_start(self) -> Self:
        if not self.limits[0] <= self.start <= self.limits[1]:
            raise ValueError(f"start must lie within the limits {list(self.limits)}")
        return self


class IsopeSettings(Section):
    """Each key is described in docs/isope.md. Durations are held in seconds."""

    cost: str
    # With it, the keys that are left out are derived.
    settling_time: Duration | None = None
    constraints: dict[str, Constraint] = Field(default_factory=dict)

    model: str | None = None
    model_inputs: dict[str, Number] = Field(default_factory=dict)
    parameters: dict[str, Parameter] = Field(default_factory=dict)
    match: dict[str, Positive] = Field(default_factory=dict)
    start: Literal["setpoints", "model"] = "setpoints"

    modifier: Literal["slopes", "multipliers", "none"] = "slopes"
    step: ShareOfRange = 0.02
    relaxation: Fraction = 0.5
    multiplier_relaxation: Fraction = 0.5
    convexification: AtLeastZero = 0.0
    caution: AtLeastZero = 2.0
    tolerance: Positive | None = None
    drift: Positive | None = None
    solve_timeout: Duration | None = None

    estimator: Estimator = "laguerre"
    sample: Duration | None = None
    window: Duration | None = None
    excitation: ShareOfRange = 0.03

    # For the estimators that fit a dynamic model.
    update: Duration | None = None
    hold: Duration | None = None
    seed: Annotated[int, Field(strict=True, ge=0)] = 0
    low_pass: DurationOrZero = 0.0
    time_constant: Duration | None = None
    filters: Annotated[Order, Field(ge=1)] = 3
    drift_order: Annotated[Order, Field(le=8)] = 2
    na: Order = 1
    nb: Annotated[Order, Field(ge=1)] = 4
    nc: Annotated[Order, Field(ge=1)] = 1

    # For those that wait for steady states.
    settle: Duration | None = None
    average: Duration | None = None

    @property
    def waits_for_steady_state(self) -> bool:
        return self.estimator in STEADY_ESTIMATORS
