"""Where batches of solves run: in this process, in workers on this machine, or on Dask."""

import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from functools import cache
from queue import Empty, SimpleQueue
from typing import NamedTuple, Protocol

from selfopt.design.solve.problem import Problem, ScenarioModel, Solution, Task
from selfopt.errors import BadInput, SelfoptError
from selfopt.models.isolation import CRASHED, Meter, Reply, Worker, hung
from selfopt.models.source import Model, ModelSource

_SCHEDULER_TIMEOUT = 10  # seconds
# Seconds. Workers take about two to start, so they pay only for a stage much longer than that.
_WORTH_WORKERS = 5.0
_BATCH_SECONDS = 0.2
# A solve is given up after this many of its calls have crashed or hung.
_MOST_CRASHES, _MOST_HANGS = 4, 2


class Job(NamedTuple):
    place: int  # in the caller's list
    task: Task
    # The calls that ended an earlier attempt, each with the reason.
    fatal: Mapping[int, str] = {}


class Setting(NamedTuple):
    """What every solve of one command shares."""

    problem: Problem
    fingerprint: str
    timeout: float | None  # for one call, in seconds
    # With a budget, a lost worker must not cost calls that have to be made again.
    sparing: bool = False


Solved = list[tuple[int, Solution]]


class Workers(Protocol):
    @property
    def calls(self) -> int: ...

    def run(self, setting: Setting, waiting: deque[Job]) -> Iterator[Solved]: ...

    def close(self) -> None: ...


def run_batch(meter: Meter, setting: Setting, batch: list[Job]) -> Solved:
    model = _same_model(setting.problem.source, setting.fingerprint)
    return [
        (
            place,
            task.run(ScenarioModel(setting.problem, meter.watched(model, place, fatal), task.d)),
        )
        for place, task, fatal in batch
    ]


@cache
def _same_model(source: ModelSource, fingerprint: str) -> Model:
    if source.fingerprint() != fingerprint:
        raise BadInput("a worker sees other model files than this command did when it started")
    return source.load()


class _Batcher:
    """Sends slow solves singly, so that each is kept when it ends, and quick ones in batches."""

    def __init__(self, waiting: deque[Job], singly: bool) -> None:
        self._singly = singly
        self.waiting, self.done, self._began = waiting, 0, time.perf_counter()

    def take(self, workers: int) -> list[Job]:
        per_second = self.done / workers / max(time.perf_counter() - self._began, 1e-3)
        share = len(self.waiting) // (4 * workers if workers > 1 else 1)
        size = 1 if self._singly else min(int(_BATCH_SECONDS * per_second), share)
        return [self.waiting.popleft() for _ in range(max(size, 1))]

    @property
    def looks_slow(self) -> bool:
        spent = time.perf_counter() - self._began
        return spent > _BATCH_SECONDS and spent * len(self.waiting) > _WORTH_WORKERS * self.done > 0


class ThisProcess:
    """No protection from a crash or a hang, but a debugger can stop in the model."""

    def __init__(self) -> None:
        self._meter = Meter()

    @property
    def calls(self) -> int:
        return self._meter.calls

    def run(self, setting: Setting, waiting: deque[Job]) -> Iterator[Solved]:
        while waiting:
            yield run_batch(self._meter, setting, [waiting.popleft()])

    def close(self) -> None:
        pass


class LocalWorkers:
    """Processes that each load the model once. One that crashes or hangs is replaced.

    There is one until a stage has work for more: at once if `eager`, or else if it looks slow.
    """

    def __init__(self, most: int, eager: bool, may_fork: bool = True) -> None:
        self._most, self._eager, self._may_fork = most, eager, may_fork
        self._replies: SimpleQueue[Reply] = SimpleQueue()
        # What each is doing: an empty batch loads the model, and None is nothing.
        self._batches: dict[Worker, list[Job] | None] = {}
        self._calls_before: dict[Worker, int] = {}
        self._calls_of_ended = 0

    @property
    def calls(self) -> int:
        return self._calls_of_ended + sum(worker.activity.calls for worker in self._batches)

    def run(self, setting: Setting, waiting: deque[Job]) -> Iterator[Solved]:
        batcher = _Batcher(waiting, setting.sparing)
        self._keep_busy(setting, batcher)
        while waiting or any(self._batches.values()):
            solved = self._wait(setting, waiting)
            batcher.done += len(solved)
            self._keep_busy(setting, batcher)
            if solved:
                yield solved

    def _keep_busy(self, setting: Setting, batcher: _Batcher) -> None:
        many = len(batcher.waiting) > 1 and (self._eager or batcher.looks_slow)
        while batcher.waiting and len(self._batches) < (self._most if many else 1):
            # Two forks would share whatever simulator this process has already opened.
            worker = Worker(self._replies, self._may_fork and not self._batches)
            self._send(worker, setting, [])
        ready = sum(batch != [] for batch in self._batches.values())
        for worker, batch in self._batches.items():
            if batch is None and batcher.waiting:
                self._send(worker, setting, batcher.take(ready))

    def _send(self, worker: Worker, setting: Setting, batch: list[Job]) -> None:
        self._batches[worker], self._calls_before[worker] = batch, worker.activity.calls
        worker.send(run_batch, setting, batch)

    def _wait(self, setting: Setting, waiting: deque[Job]) -> Solved:
        limit = setting.timeout
        for worker in self._batches:
            if limit and worker.seconds_in_call() > limit:
                return self._lose(worker, waiting, setting, limit)
        try:
            worker, solved, error, ended = self._replies.get(timeout=min((limit or 1) / 4, 0.25))
        except Empty:
            return []
        if worker not in self._batches:
            return []
        if ended:
            return self._lose(worker, waiting, setting)
        self._batches[worker] = None
        if error:
            raise error
        return list(solved)

    def _lose(
        self, worker: Worker, waiting: deque[Job], setting: Setting, limit: float | None = None
    ) -> Solved:
        """Its solves wait again. To the one at fault, that call is now a point that fails."""
        how = worker.close()
        batch, last = self._batches.pop(worker), worker.activity
        self._calls_of_ended += last.calls
        reason = hung(limit) if limit else f"{CRASHED} ({how})"
        if batch == []:
            raise BadInput(f"while it was being loaded, {reason}")
        if batch is None:
            return []
        called = last.calls > self._calls_before[worker]
        guilty = next((job for job in batch if called and job.place == last.job), batch[0])
        waiting.extendleft(job for job in reversed(batch) if job is not guilty)
        fatal = {**guilty.fatal, last.point: reason}
        most = 1 if setting.sparing else _MOST_HANGS if limit else _MOST_CRASHES
        if not last.busy or len(fatal) >= most:
            return [(guilty.place, Solution("failed", reason))]
        waiting.appendleft(guilty._replace(fatal=fatal))
        return []

    def close(self) -> None:
        self._calls_of_ended = self.calls
        while self._batches:
            worker, batch = self._batches.popitem()
            worker.close(gently=batch is None)


class DaskWorkers:
    """The workers of a running scheduler, which repeats the solves of any that it loses."""

    def __init__(self, address: str, isolated: bool) -> None:
        try:
            import distributed
        except ImportError:
            raise BadInput("a scheduler needs Dask: pip install 'selfopt[dask]'") from None
        self.calls, self._isolated = 0, isolated
        try:
            self._client = distributed.Client(
                address, timeout=_SCHEDULER_TIMEOUT, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise BadInput(
                f"no Dask scheduler answers at {address}: {error}. Check the address, "
                "which looks like tcp://127.0.0.1:8786"
            ) from error

    def run(self, setting: Setting, waiting: deque[Job]) -> Iterator[Solved]:
        import distributed

        running: dict[distributed.Future, list[Job]] = {}
        finished = distributed.as_completed(loop=self._client.loop)
        batcher, count = _Batcher(waiting, setting.sparing), max(len(self._client.nthreads()), 1)

        def submit(batch: list[Job]) -> None:
            future = self._client.submit(_Parcel(setting, batch, self._isolated), pure=False)
            running[future] = batch
            finished.add(future)

        def top_up() -> None:
            while waiting and len(running) < 4 * count:  # some in hand for workers that join
                submit(batcher.take(count))

        top_up()
        for future in finished:
            batch = running.pop(future)
            try:
                solved, calls = future.result()
                self.calls, batcher.done = self.calls + calls, batcher.done + len(solved)
                yield solved
            except distributed.KilledWorker:
                if len(batch) == 1:
                    yield [(batch[0].place, Solution("failed", CRASHED))]
                for job in batch if len(batch) > 1 else ():
                    submit([job])
            except (distributed.CancelledError, OSError) as error:
                raise SelfoptError(
                    f"the Dask scheduler was lost ({error}). Run the command again to resume."
                ) from error
            top_up()

    def close(self) -> None:
        self._client.close()


# A Dask worker has several threads, and a simulator can seldom be shared between them.
_ONE_AT_A_TIME = threading.Lock()


@cache
def _on_this_machine(isolated: bool) -> Workers:
    return LocalWorkers(1, eager=False, may_fork=False) if isolated else ThisProcess()


class _Parcel:
    """Keeps Dask from taking the batch apart in search of other tasks."""

    def __init__(self, setting: Setting, batch: list[Job], isolated: bool) -> None:
        self._setting, self._batch, self._isolated = setting, batch, isolated

    def __call__(self) -> tuple[Solved, int]:
        with _ONE_AT_A_TIME:
            workers = _on_this_machine(self._isolated)
            before, parts = workers.calls, workers.run(self._setting, deque(self._batch))
            return [item for part in parts for item in part], workers.calls - before
