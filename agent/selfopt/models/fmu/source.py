"""An FMU as a steady model, and as a dynamic one."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from selfopt.core.kernel import Array
from selfopt.files.quantities import format_duration
from selfopt.models.fmu.description import read_description
from selfopt.models.fmu.instance import Instance
from selfopt.models.outputs import NoSteadyState
from selfopt.models.source import Model, ModelSpec, file_digest

Values = dict[str, float]

# Shares of an output's size. A run is steady once a third of it changes no output by the first,
# or by the second while the changes have stopped shrinking, as at a solver's own tolerance.
_STEADY, _JITTER = 1e-9, 1e-6
_MOST_STEPS = 400_000
# How long a step test waits for an output to move, if the FMU's own experiment is shorter.
_PATIENT_STEPS = 2000
_SETTLED = 0.01
# In settling times: the step for which a steady state is tried first, and the longest run.
_QUICK_STEP, _LONGEST_RUN = 0.05, 300.0


@dataclass(frozen=True)
class FmuSource:
    spec: ModelSpec
    portable = True

    def fingerprint(self) -> str:
        return file_digest(self.spec.path).hex()

    def load(self) -> Model:
        return _Plant(self.spec).steady_state

    def dynamics(self, start: Values) -> Callable[[Values, float], Values]:
        """Starts at the steady state, as a study's `tuning.dynamics` does."""
        plant = _Plant(self.spec)
        plant.steady_state(start)
        return plant.advance

    def settling_time(self, start: Values, moved: Values) -> float:
        """In seconds, after a step; 0 if the FMU answers at once."""
        return _Plant(self.spec).step_test(start, moved)[0]


class _Plant:
    def __init__(self, spec: ModelSpec) -> None:
        self._description = read_description(spec.path)
        self._fmu = Instance(self._description, self._description.outputs_for(spec))
        self._step = self._quick_step = self._description.step
        self._shortest, self._longest = 0.0, _MOST_STEPS * self._step
        self._tested, self._due = False, 0.0

    def steady_state(self, given: Values) -> Values:
        if not self._tested:
            self._get_to_know(given)
        values = None
        if self._quick_step > self._step:
            with suppress(NoSteadyState):  # the longer step may be unstable here
                values = self._run(given, self._quick_step)
        values = self._run(given, self._step) if values is None else values
        self._due = self._fmu.time
        return dict(zip(self._fmu.outputs, values.tolist(), strict=True))

    def advance(self, given: Values, seconds: float) -> Values:
        self._fmu.set(given)
        self._due += seconds
        self._fmu.advance(self._due - self._fmu.time, self._step)
        return dict(zip(self._fmu.outputs, self._fmu.read().tolist(), strict=True))

    def _run(self, given: Values, step: float) -> Array:
        self._fmu.begin(given)
        return np.asarray(self._settle(step, self._shortest)[1][-1])

    def _settle(self, step: float, shortest: float, growth: float = 0.5) -> tuple[Array, Array]:
        """The times of some readings, and the readings, of which the last is steady."""
        fmu, began, before = self._fmu, self._fmu.time, np.inf
        times, values = [0.0], [fmu.read()]
        size, since = np.abs(values[0]), 0
        while True:
            fmu.advance(max(round(growth * times[-1] / step), 1) * step, step)
            times.append(fmu.time - began)
            values.append(fmu.read())
            size = np.maximum(size, np.abs(values[-1]))
            if times[-1] < 1.45 * times[since]:
                continue
            changes = np.ptp(values[since:], axis=0) / np.maximum(size, 1e-300)
            change, since = changes.max(initial=0.0), len(times) - 1
            steady = change < _STEADY or before <= change < _JITTER
            if steady and times[-1] >= max(shortest, 5 * step):
                return np.array(times), np.array(values)
            if times[-1] > self._longest:
                raise NoSteadyState(
                    f"the FMU's {fmu.outputs[int(changes.argmax())]} had not settled after "
                    f"{format_duration(float(f'{times[-1]:.2g}'))}; close its loops inside it"
                )
            before = change

    def step_test(self, start: Values, moved: Values) -> tuple[float, float, Array]:
        """The settling time, the longest dead time, and the steady state at `start`."""
        fmu, patience = self._fmu, max(self._description.duration, _PATIENT_STEPS * self._step)
        fmu.begin(start)
        times, values = self._settle(self._step, patience, growth=0.05)
        steady = values[-1]
        tunable = {name: x for name, x in moved.items() if self._description.variable(name).tunable}
        if tunable:  # otherwise the start from its initial state has to do
            with suppress(NoSteadyState):
                fmu.set(tunable)
                times, values = self._settle(self._step, patience, growth=0.05)
                values[0] = steady
        span = np.ptp(values, axis=0)
        if not (moves := span > 10 * _JITTER * np.abs(values).max(axis=0)).any():
            return 0.0, 0.0, steady
        values, span = values[:, moves], span[moves]
        unsettled = np.flatnonzero((np.abs(values - values[-1]) > _SETTLED * span).any(axis=1))[-1]
        dead = times[(np.abs(values - values[0]) > _SETTLED * span).argmax(axis=0)].max()
        return (float(times[unsettled + 1]) if unsettled else 0.0), float(dead), steady

    def _get_to_know(self, given: Values) -> None:
        """How long a run must be, and how long its steps may be, if only its end counts."""
        moved = {name: 1.001 * value or 1e-3 for name, value in given.items()}
        settling, dead, steady = self.step_test(given, moved)
        self._tested, self._shortest = True, max(settling, 3 * dead)
        self._longest = min(self._longest, _LONGEST_RUN * max(settling, 10 * self._step))
        if not self._description.fmpy.coSimulation.canHandleVariableCommunicationStepSize:
            return
        # Whole multiples, for an FMU that has a fixed step inside.
        multiple = int(_QUICK_STEP * settling / self._step)
        while multiple > 1:
            with suppress(NoSteadyState):
                if np.allclose(
                    self._run(given, multiple * self._step), steady, 10 * _JITTER, 1e-12
                ):
                    self._quick_step = multiple * self._step
                    return
            multiple //= 4
