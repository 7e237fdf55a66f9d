"""Runs one study's solves: on its model, or on a surrogate if that is noisy or has a budget."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Self

import numpy as np

from selfopt.core.kernel import Array
from selfopt.core.notices import Notice
from selfopt.cores import available_cores
from selfopt.design.solve import knowing
from selfopt.design.solve.calls import Improve, Near, Probe, Settle
from selfopt.design.solve.holding import Evaluate
from selfopt.design.solve.learning import learn
from selfopt.design.solve.optimum import Optimise
from selfopt.design.solve.problem import (
    RELATIVE_STEP,
    ScenarioModel,
    Solution,
    Task,
    build_problem,
)
from selfopt.design.solve.runner import Resources as Resources
from selfopt.design.solve.runner import Runner
from selfopt.design.solve.surrogate import Surrogate
from selfopt.design.study.scenarios import nominal_values, ranges
from selfopt.design.study.schema import Study
from selfopt.design.study.table_accuracy import check_table
from selfopt.errors import BadInput, SelfoptError
from selfopt.models.probing import MOST_CALLS, Behaviour
from selfopt.models.source import Model
from selfopt.models.table.source import TableSource

# Called with the name of a stage, the work done and the work in all. A stage that is a `Notice`
# is news about the model, to be shown as it is.
Progress = Callable[[str, float, float], None]

# A tighter search would only chase the rounding in a fit.
_ON_SURROGATE = 1e-9
# In units of the cost's noise: with less effect of the inputs, noise is why a study is refused.
_CLEAR_EFFECT = 3.0
_NOMINAL = "Finding the nominal optimum"


class Solver:
    """Entering it gets to know the model, and chooses how to solve on it."""

    def __init__(
        self, study: Study, resources: Resources | None = None, progress: Progress | None = None
    ) -> None:
        self.study, self.problem = study, build_problem(study)
        self.progress: Progress = progress or (lambda stage, done, total: None)
        self.start = np.array([entry.start for entry in study.inputs.values()])
        self.warnings = study.notes
        self.solved: list[tuple[Task, Solution]] = []
        self.behaviour: Behaviour | None = None
        self.surrogate: Surrogate | None = None
        self.spending = knowing.Spending(0, 1, 0)
        self._resources = resources or Resources()
        # What answers in the real model's place, if anything does.
        self._stand_in: Model | None = None
        self._optima: dict[bytes, Solution] = {}
        self._nominal: tuple[Optimise, Solution] | None = None
        self._is_table = isinstance(self.problem.source, TableSource)
        with self._blaming_model():
            self.fingerprint = self.problem.source.fingerprint()
            if self._is_table:
                self.problem.source.load()
        self.warnings += check_table(study)
        if not self._is_table:
            knowing.check_budget(study)

    @property
    def cores(self) -> int:
        """How many this machine may give to work that does not call the model."""
        workers = self._resources.workers
        return available_cores() if workers is None else max(workers, 1)

    def __enter__(self) -> Self:
        self._runner = Runner(self.study, self.problem, self._resources, self.warnings)
        try:
            self._check()
            if not self._is_table:
                self._choose_the_way()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, _: object = None, error: object = None, *__: object) -> None:
        self._runner.close()
        if isinstance(error, BadInput) and self.surrogate:
            effect = self.surrogate.cost_effect(self.start, nominal_values(self.study))
            if effect < _CLEAR_EFFECT * self.cost_noise:
                raise SelfoptError(
                    f"{self.study.path}: The model's noise hides the saving: {self.study.cost} "
                    f"scatters by {self.cost_noise:.3g} from call to call, and moving the inputs "
                    f"changes it by about {effect:.3g}. Tighten the model's tolerances.\n{error}"
                ) from error

    @property
    def calls(self) -> int:
        """Of the user's model, by this command. What came from the cache does not count."""
        return 0 if self._is_table else self._runner.calls

    @property
    def reused(self) -> int:
        return self._runner.reused

    @property
    def cost_noise(self) -> float:
        return float(self.behaviour.noise[0]) if self.behaviour else 0.0

    def solve(self, stage: str, tasks: Sequence[Task], exact: bool = False) -> list[Solution]:
        """One solution for each task, in their order, whether it succeeded or not.

        Unless `exact`, a task builds on the optimum of its scenario, if that has been found.
        """
        if self._nominal and len(tasks) == 1 and self._nominal[0].same_as(tasks[0]):
            found = [self._nominal[1]]
        elif self._stand_in:
            found = []
            for task in tasks:
                found.append(task.run(ScenarioModel(self.problem, self._stand_in, task.d)))
                self.progress(stage, len(found), len(tasks))
        else:
            found = self._on_model(stage, tasks if exact else [*map(self._near, tasks)])
        for task, solution in zip(tasks, found, strict=True):
            if isinstance(task, Optimise) and solution.values is not None:
                self._optima[task.d.tobytes()] = solution
        self.solved += zip(tasks, found, strict=True)
        return found

    def _near(self, task: Task) -> Task:
        best = self._optima.get(task.d.tobytes())
        if best is None or best.values is None or isinstance(task, Optimise | Evaluate):
            return task
        return Near(task, best.values[: len(self.start)], best)

    def _on_model(self, stage: str, tasks: Sequence[Task]) -> list[Solution]:
        with self._blaming_model():
            return self._runner.run(tasks, lambda done: self.progress(stage, done, len(tasks)))

    @contextmanager
    def _blaming_model(self) -> Iterator[None]:
        try:
            yield
        except BadInput as error:
            raise self.study.fault("model", str(error)) from error

    @contextmanager
    def using(self, model: Model) -> Iterator[None]:
        """Solves on another model for a while, and then forgets those solves."""
        before = self._stand_in, self._optima, self.solved, self.progress
        self._stand_in, self._optima, self.solved = model, {}, []
        self.progress = lambda stage, done, total: None
        try:
            yield
        finally:
            self._stand_in, self._optima, self.solved, self.progress = before

    def settled_outputs(self, stage: str, x: Array) -> Array:
        """The real model's, at each row of inputs and disturbances. NaN where it fails."""
        assert self.behaviour is not None
        count, within = len(self.start), self.behaviour.settled_within
        tasks = [Settle(row[count:], row[:count], self.spending.repeats, within) for row in x]
        failed = np.full(len(self.problem.quantities), np.nan)
        found = [failed if s.values is None else s.values for s in self._on_model(stage, tasks)]
        return np.array(found)[:, count:]

    def expect(self, optima: int, holds: int) -> None:
        """Says how long it will take to find so many optima and other steady states."""
        if self._nominal is None or self.behaviour is None:
            return
        inputs, limited = len(self.start), bool(self._nominal[1].active)
        # Measured on the shipped studies.
        each = (2 * inputs + 1) * (6 if limited else 1.3 if inputs == 1 else 2.5)
        calls = round(30 * inputs + each * optima + holds * (7 if limited else 0.6 + 0.7 * inputs))
        text = knowing.forecast(self.behaviour, calls, self._runner.count)
        if self.behaviour.seconds * calls > 600:
            text += " design.max_model_calls sets a budget."
        self._say(Notice("forecast", text))

    def _say(self, notice: Notice) -> None:
        self.progress(notice, 1, 1)

    def _check(self) -> None:
        task = Evaluate(nominal_values(self.study), self.start)
        (point,) = self._on_model("Checking the model", [task])
        if point.values is None:  # a simulator that fails now and then gets a second chance
            (point,) = self._on_model("Checking the model", [task])
        if point.values is None:
            raise self.study.fault(
                "model",
                f"at the inputs' start and the nominal disturbances, {point.reason}. "
                "Correct the model, or choose a start at which it has a steady state",
            )
        self._runner.start(point.values)

    def _probe(self, u: Array) -> Behaviour | None:
        d, (low, high) = nominal_values(self.study), ranges(self.study)
        away = d + 0.5 * np.where(high - d > d - low, high - d, low - d)
        (found,) = self._on_model("Checking the model", [Probe(d, u, away)])
        return None if found.values is None else Behaviour.from_values(found.values)

    def _choose_the_way(self) -> None:
        study, problem = self.study, self.problem
        outputs = np.zeros(len(problem.outputs))
        unknown = Behaviour(0.0, 0.0, 1, MOST_CALLS, outputs, outputs, outputs)
        self.behaviour = behaviour = self._probe(self.start) or unknown
        self._runner.be_patient(behaviour.seconds)
        scatter = 6 * behaviour.noise + 3 * behaviour.memory * behaviour.change
        self._runner.allow(np.append(0 * self.start, scatter))
        rough = knowing.roughness(study, problem, behaviour)
        found = knowing.describe_model(study, problem, behaviour)
        traits = " ".join(found) or "It shows no noise, and no memory of the call before."
        self._say(Notice("model", f"A call of the model takes {behaviour.seconds:.2g} s. {traits}"))
        if study.design.max_model_calls or behaviour.memory or knowing.too_rough(study, rough):
            return self._fit_surrogate(behaviour, found)
        self.warnings += found
        self.problem = replace(problem, step=knowing.steps_for(problem, rough))
        self._runner.setting = self._runner.setting._replace(problem=self.problem)
        self._verify_nominal_optimum()

    def _verify_nominal_optimum(self) -> None:
        """A model may be smooth at the start, and rough where its optimum lies."""
        study, problem, row = self.study, self.problem, self.problem.cost_row
        task = Optimise(nominal_values(study), self.start)
        (best,) = self._on_model(_NOMINAL, [task])
        self._nominal, u, gain = (task, best), self.start, 0.0
        if best.values is not None:
            u = best.values[: len(u)]
            (better,) = self._on_model(_NOMINAL, [Improve(task.d, u)])
            gain = 0.0 if better.values is None else best.values[row] - better.values[row]
            assert self.behaviour is not None
            if gain <= 1e-6 * self.behaviour.change[0] + 1e-12 * abs(best.values[row]):
                return
        behaviour = self._probe(u)
        if behaviour and knowing.too_rough(study, knowing.roughness(study, problem, behaviour)):
            self.behaviour, self._nominal = behaviour, None
            self._fit_surrogate(behaviour, knowing.describe_model(study, problem, behaviour))
        elif gain:
            text = (
                f"The nominal optimum is in doubt: a point 1 % away costs {gain:.3g} less. The "
                "model may have steps or kinks. With design.max_model_calls, a smooth surrogate "
                "is fitted through them."
            )
            self.warnings.append(Notice("doubtful_optimum", text))

    def _fit_surrogate(self, behaviour: Behaviour, traits: list[Notice]) -> None:
        # Not the count so far, which a cache would lower: the plan must be the same on resuming.
        self.spending = spending = knowing.spending(self.study, behaviour, 2 + behaviour.calls)
        points = spending.points + spending.confirmed * knowing.calls_to_confirm(self.study)
        calls = points * min(spending.repeats, behaviour.repeats + 1) + behaviour.calls
        self._say(Notice("forecast", knowing.forecast(behaviour, calls, self._runner.count)))
        self.problem = replace(
            self.problem, step=RELATIVE_STEP * self.problem.scale, tolerance=_ON_SURROGATE
        )
        stage, report, done = "Calling the model near the optima", self.progress, 0

        def call(x: Array) -> Array:
            nonlocal done
            self.progress = lambda name, more, _: report(name, done + more, spending.points)
            try:
                return self.settled_outputs(stage, x)
            finally:
                self.progress, done = report, done + len(x)

        self.surrogate, self.start = learn(
            self.study, self.problem, call, spending.points, behaviour
        )
        self._stand_in = self.surrogate
        remedy = f" The figures are from a smooth surrogate through {self.surrogate.points} points."
        self.warnings += [
            trait.reworded(trait + remedy * (trait is traits[-1])) for trait in traits
        ]
