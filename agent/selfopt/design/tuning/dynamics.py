"""Experiments on a study's dynamic model: step tests, and a run with the loops closed."""

from collections.abc import Callable

import numpy as np

from selfopt.core.kernel import Array
from selfopt.design.solve.reference import Reference
from selfopt.design.study.model import model_source
from selfopt.errors import BadInput
from selfopt.models.loading import load_dynamics
from selfopt.models.outputs import NoSteadyState, describe, read_outputs

DEFAULT_SAMPLES = 200
# Of an input's scale.
_DEFAULT_STEP = 0.02

# Moves the free inputs this far from the optimum, waits a period, and returns the measurements.
Stepper = Callable[[Array], Array]
Advance = Callable[[dict[str, float], float], object]
# Adds loops around a model's `advance`, given the values at which it starts.
Wrapper = Callable[[Advance, dict[str, float]], Advance]


class DynamicModel:
    """`dynamics(v)` starts at the steady state of v and returns `advance(inputs, seconds)`."""

    def __init__(
        self,
        reference: Reference,
        source: str,
        horizon: float,
        names: list[str],
        wrap: Wrapper | None = None,
    ) -> None:
        self._reference, self.names, self._wrap = reference, names, wrap
        problem, settings = reference.problem, reference.study.tuning
        try:
            self._dynamics = load_dynamics(model_source(reference.study, source))
        except BadInput as error:
            raise reference.study.fault("tuning.dynamics", str(error)) from error
        self.period = settings.period or horizon / DEFAULT_SAMPLES
        self.samples = round(horizon / self.period)
        free = reference.free
        self._u = reference.u[free]
        self.room = (problem.low[free] - self._u, problem.high[free] - self._u)
        sizes = [
            settings.step.get(problem.inputs[i], _DEFAULT_STEP * problem.scale[i]) for i in free
        ]
        # Towards the further limit.
        self.steps = np.clip(np.where(sum(self.room) >= 0, sizes, np.negative(sizes)), *self.room)

    def start(self) -> Stepper:
        """Its calls raise `NoSteadyState` if the model fails."""
        reference, problem = self._reference, self._reference.problem
        values = [*reference.u.tolist(), *reference.d.tolist()]
        given = dict(zip([*problem.inputs, *problem.disturbances], values, strict=True))
        try:
            advance = self._dynamics(dict(given))
        except (Exception, SystemExit) as error:
            raise NoSteadyState(f"it raised {describe(error)}") from error
        if self._wrap:
            advance = self._wrap(advance, given)
        names = tuple(self.names)

        def stepper(move: Array) -> Array:
            inputs = dict(zip(reference.free_names, (self._u + move).tolist(), strict=True))
            try:
                outputs = advance(dict(inputs), self.period)
            except (Exception, SystemExit) as error:
                raise NoSteadyState(f"advance raised {describe(error)}") from error
            try:
                return read_outputs(names, given | inputs, outputs)
            except BadInput as error:
                raise reference.study.fault("tuning.dynamics", f"advance {error}") from error

        return stepper

    def record(self, move: Array) -> Array:
        """Samples × measurements, from one period after the move."""
        try:
            stepper = self.start()
            return np.array([stepper(move) for _ in range(self.samples)])
        except NoSteadyState as error:
            raise self._reference.study.fault(
                "tuning.dynamics",
                f"in a step test, {error}. Correct the model, or set a smaller tuning.step",
            ) from error
