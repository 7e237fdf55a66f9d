"""A study's plant as arrays: all that one solve needs, in a form that travels to a worker."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

import numpy as np

from selfopt.core.kernel import Array
from selfopt.design.study.model import model_source
from selfopt.design.study.schema import Study
from selfopt.models.outputs import NoSteadyState, call, read_outputs
from selfopt.models.source import Model, ModelSource

# Of an input's scale: the default step of the solvers' finite differences.
RELATIVE_STEP = 1e-4


class Limit(NamedTuple):
    """One side of an input's limits or of an output's constraint."""

    name: str
    row: int  # among the quantities
    side: Literal["min", "max"]
    bound: float
    back_off: float

    @property
    def sign(self) -> float:
        return 1.0 if self.side == "min" else -1.0

    @property
    def target(self) -> float:
        """Where the variable is held when this limit is active."""
        return self.bound + self.sign * self.back_off

    def __str__(self) -> str:
        return f"{self.name} {'≥' if self.side == 'min' else '≤'} {self.bound:g}"


@dataclass(frozen=True)
class Problem:
    source: ModelSource
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    # Everything that a solve records: the inputs first, then the cost and the other outputs.
    quantities: tuple[str, ...]
    cost_row: int
    limits: tuple[Limit, ...]
    low: Array
    high: Array
    # The size of a large move in each input.
    scale: Array
    step: Array
    # Of the search for an optimum, on the scaled cost and limits.
    tolerance: float = 1e-12

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.quantities)}

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.quantities[len(self.inputs) :]

    def rows(self, names: list[str]) -> list[int]:
        return [self._rows[name] for name in names]


def build_problem(study: Study) -> Problem:
    quantities = study.quantities
    bounds: list[tuple[str, float | None, float | None, float]]
    bounds = [(name, *entry.limits, entry.back_off) for name, entry in study.inputs.items()]
    bounds += [(name, c.min, c.max, c.back_off) for name, c in study.constraints.items()]
    limits = []
    for name, least, most, back_off in bounds:
        if least is not None:
            limits.append(Limit(name, quantities.index(name), "min", least, back_off))
        if most is not None:
            limits.append(Limit(name, quantities.index(name), "max", most, back_off))
    inputs = study.inputs.values()
    low, high = np.array([entry.limits for entry in inputs]).T
    return Problem(
        source=model_source(study),
        inputs=tuple(study.inputs),
        disturbances=tuple(study.disturbances),
        quantities=quantities,
        cost_row=quantities.index(study.cost),
        limits=tuple(limits),
        low=low,
        high=high,
        scale=np.array([entry.scale for entry in inputs]),
        step=np.array([entry.step or RELATIVE_STEP * entry.scale for entry in inputs]),
    )


class Local(NamedTuple):
    """The derivatives that the search found at an optimum clear of all limits."""

    first: Array  # quantities × inputs
    second: Array  # the same, along each input
    Juu: Array

    def change(self, move: Array, cost_row: int) -> Array:
        """Of every quantity, to second order."""
        change = self.first @ move + self.second @ move**2 / 2
        change[cost_row] = (self.first[cost_row] + self.Juu @ move / 2) @ move
        return np.asarray(change)


class ScenarioModel:
    """The model in one scenario: inputs in, all quantities out."""

    def __init__(self, problem: Problem, model: Model, d: Array) -> None:
        self.problem = problem
        self.last_failure = ""
        self._model = model
        self._d, self._names = d, (*problem.inputs, *problem.disturbances)
        self._outputs = problem.outputs
        self._seen: dict[bytes, Array] = {}

    def __call__(self, u: Array) -> Array:
        key = u.tobytes()
        if key not in self._seen:
            try:
                self._seen[key] = np.concatenate([u, self.call(u, self._d)])
            except NoSteadyState as error:
                self.last_failure = str(error)
                raise
        return self._seen[key]

    def know(self, values: Array) -> None:
        """Takes in the quantities at a point that another solve has found."""
        self._seen[values[: len(self.problem.inputs)].tobytes()] = values

    def never_met(self) -> list[Limit]:
        """If no inputs tried so far kept every limit, those that the latest broke."""
        broken: list[Limit] = []
        for values in self._seen.values():
            broken = [x for x in self.problem.limits if x.sign * (values[x.row] - x.target) < 0]
            if not broken:
                break
        return broken

    def call(self, u: Array, d: Array) -> Array:
        """The outputs, from the model itself and not from memory."""
        given = dict(zip(self._names, u.tolist() + d.tolist(), strict=True))
        return read_outputs(self._outputs, given, call("the model", self._model, given))

    def differences(self, u: Array, index: int, stretch: float = 1.0) -> tuple[Array, Array]:
        """First and second derivatives along one input; one-sided at a limit or a failure."""
        problem = self.problem
        h = stretch * problem.step[index]
        failure = NoSteadyState(f"no room to vary {problem.inputs[index]}")
        for offsets in ((-h, h), (h, 2 * h), (-h, -2 * h)):
            points = np.tile(u, (2, 1))
            points[:, index] += offsets
            if (points < problem.low).any() or (points > problem.high).any():
                continue
            try:
                changes = np.array([self(point) for point in points]) - self(u)
            except NoSteadyState as error:
                failure = error
                continue
            first, second = difference_weights(*offsets)
            return first @ changes, second @ changes
        raise failure


def difference_weights(a: float, b: float) -> tuple[Array, Array]:
    """Weights of f(a) − f(0) and f(b) − f(0) in f′(0) and in f″(0)."""
    return np.array([b / a, -a / b]) / (b - a), np.array([-2 / a, 2 / b]) / (b - a)


# "limited": solved, with a free input resting on a limit. "violates": solved, past a constraint.
Status = Literal["ok", "limited", "violates", "infeasible", "failed"]


@dataclass(frozen=True)
class Solution:
    """The result of one solve."""

    status: Status
    reason: str = ""
    values: Array | None = None  # of the problem's quantities
    active: tuple[int, ...] = ()  # among the problem's limits
    local: Local | None = None


class Task(Protocol):
    """One solve, in the scenario `d`. Its fields are its key in the cache."""

    @property
    def d(self) -> Array: ...

    def run(self, plant: ScenarioModel) -> Solution: ...
