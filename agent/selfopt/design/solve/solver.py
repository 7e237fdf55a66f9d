"""Where a study's solves are run: from the cache, in this process, or by workers."""

import os
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from selfopt.design.solve.cache import Cache
from selfopt.design.solve.holding import Evaluate
from selfopt.design.solve.problem import ScenarioModel, Solution, Task, build_problem
from selfopt.design.solve.workers import Batch, DaskWorkers, LocalWorkers, Solved
from selfopt.design.study.scenarios import nominal_values
from selfopt.design.study.schema import Study
from selfopt.design.study.table_accuracy import check_table
from selfopt.errors import BadInput

# Called with the name of a stage, the work done and the work in all.
Progress = Callable[[str, float, float], None]

# Seconds. Workers take about two to start, so they pay only for a stage much longer than that.
_WORTH_WORKERS = 5.0
_BATCH_SECONDS = 0.2


@dataclass(frozen=True)
class Resources:
    """What the solves may use. None of it changes the result."""

    # Processes on this machine. None: one for each core, once the model proves slow enough.
    workers: int | None = 1
    # A folder in which finished solves are kept.
    cache: Path | None = None
    # The address of a Dask scheduler, whose workers then run every solve.
    scheduler: str | None = None


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Solver:
    """Runs one study's solves. Entering it runs the model once, to check it."""

    def __init__(
        self, study: Study, resources: Resources | None = None, progress: Progress | None = None
    ) -> None:
        self.study, self.problem = study, build_problem(study)
        self.progress: Progress = progress or (lambda stage, done, total: None)
        self.start = np.array([entry.start for entry in study.inputs.values()])
        self.reused = self.calls = 0
        self.warnings = study.notes
        self.solved: list[tuple[Task, Solution]] = []
        self._resources = resources or Resources()
        self._cache: Cache | None = None
        self._workers: LocalWorkers | DaskWorkers | None = None
        try:
            self._model = self.problem.source.load()
            self.fingerprint = self.problem.source.fingerprint()
        except BadInput as error:
            raise study.fault("model", str(error)) from error
        self.warnings += check_table(study)

    def __enter__(self) -> Self:
        try:
            if address := self._resources.scheduler:
                self._workers = DaskWorkers(self.problem, self.fingerprint, address)
            self._probe()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._workers:
            self._workers.close()
        if self._cache:
            self._cache.close()

    def _probe(self) -> None:
        task = Evaluate(nominal_values(self.study), self.start)
        point = self.solve("Checking the model", [task])[0]
        if point.values is None:  # a simulator that fails now and then gets a second chance
            point = self.solve("Checking the model", [task])[0]
        if point.values is None:
            raise self.study.fault(
                "model",
                f"at the inputs' start and the nominal disturbances, {point.reason}. "
                "Correct the model, or choose a start at which it has a steady state",
            )
        if folder := self._resources.cache:
            try:
                self._cache = Cache(Path(folder), self.problem, self.fingerprint, point.values)
            except (OSError, sqlite3.Error) as error:
                self._give_up_cache(error)

    def _give_up_cache(self, error: Exception) -> None:
        self._cache = None
        self.warnings.append(
            f"The cache in {self._resources.cache} cannot be used ({error}), so solves were not "
            "kept. Empty that folder or choose another."
        )

    def solve(self, stage: str, tasks: Sequence[Task]) -> list[Solution]:
        """One point for each task, in their order, whether it succeeded or not."""
        points = self._recall(tasks)
        if self._cache:
            self.reused = self._cache.reused
        self.progress(stage, len(points), len(tasks))
        waiting = [(place, task) for place, task in enumerate(tasks) if place not in points]
        try:
            for solved in self._run(deque(waiting)):
                points.update(solved)
                self._keep([(tasks[place], point) for place, point in solved])
                self.progress(stage, len(points), len(tasks))
        except BadInput as error:
            raise self.study.fault("model", str(error)) from error
        found = [points[place] for place in range(len(tasks))]
        self.solved += zip(tasks, found, strict=True)
        return found

    def _recall(self, tasks: Sequence[Task]) -> dict[int, Solution]:
        try:
            found = map(self._cache.get, tasks) if self._cache else ()
            return {place: point for place, point in enumerate(found) if point}
        except sqlite3.Error as error:
            self._give_up_cache(error)
            return {}

    def _keep(self, solved: list[tuple[Task, Solution]]) -> None:
        try:
            if self._cache:
                self._cache.put(solved)
        except sqlite3.Error as error:
            self._give_up_cache(error)

    def _run(self, waiting: deque[tuple[int, Task]]) -> Iterator[Solved]:
        count = self._resources.workers or cores()
        eager = self._resources.workers is not None
        spent, done = 0.0, 0
        while waiting and self._workers is None:
            slow = spent * len(waiting) > _WORTH_WORKERS * done and spent > _BATCH_SECONDS
            if count > 1 and len(waiting) > 1 and (eager or slow):
                self._workers = LocalWorkers(self.problem, self.fingerprint, count)
                break
            place, task = waiting.popleft()
            began = time.perf_counter()
            point = task.run(ScenarioModel(self.problem, self._model, task.d))
            spent, done = spent + time.perf_counter() - began, done + 1
            yield [(place, point)]
        if self._workers:
            yield from _share_out(self._workers, waiting)


def _share_out(
    workers: LocalWorkers | DaskWorkers, waiting: deque[tuple[int, Task]]
) -> Iterator[Solved]:
    """Sends slow solves singly, so that each is kept when it ends, and quick ones in batches."""
    began, done, count = time.perf_counter(), 0, workers.count

    def batches() -> Iterator[Batch]:
        while waiting:
            per_second = done / count / max(time.perf_counter() - began, 1e-3)
            size = min(int(_BATCH_SECONDS * per_second), len(waiting) // (4 * count))
            yield [waiting.popleft() for _ in range(max(size, 1))]

    for solved in workers.run(batches()):
        done += len(solved)
        yield solved
