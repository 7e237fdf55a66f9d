"""Running batches of solves in other processes: on this machine, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import cache
from itertools import islice
from multiprocessing.connection import Connection

from selfopt.design.solve.problem import Problem, ScenarioModel, Solution, Task
from selfopt.errors import BadInput, SelfoptError
from selfopt.models.source import Model, ModelSource

# Solves with their places in the caller's list.
Batch = list[tuple[int, Task]]
Solved = list[tuple[int, Solution]]

_CRASHED = Solution("failed", "the model ended the process that was running it")
_SCHEDULER_TIMEOUT = 10  # seconds


def run_batch(problem: Problem, fingerprint: str, batch: Batch) -> Solved:
    model = _same_model(problem.source, fingerprint)
    return [(place, task.run(ScenarioModel(problem, model, task.d))) for place, task in batch]


@cache
def _same_model(source: ModelSource, fingerprint: str) -> Model:
    if source.fingerprint() != fingerprint:
        raise BadInput("a worker sees other model files than this command did when it started")
    return source.load()


def _prepare_worker(lifeline: Connection) -> None:
    def exit_with_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    os.dup2(2, 1)  # what a model prints must not mix with the command's JSON
    threading.Thread(target=exit_with_parent, daemon=True).start()


class LocalWorkers:
    """Processes that end with their parent, even in the middle of a long model call."""

    def __init__(self, problem: Problem, fingerprint: str, count: int) -> None:
        self.count = count
        self._job = (problem, fingerprint)
        self._start()

    def _start(self) -> None:
        # Not forked: neither simulators nor the progress bar's thread survive a fork.
        context = multiprocessing.get_context("spawn")
        lifeline, self._parent_end = context.Pipe(duplex=False)
        self._pool = ProcessPoolExecutor(self.count, context, _prepare_worker, (lifeline,))

    def run(self, batches: Iterator[Batch]) -> Iterator[Solved]:
        running: dict[Future[Solved], Batch] = {}
        batch = next(batches, None)
        while batch or running:
            try:
                while batch and len(running) < 2 * self.count:
                    running[self._pool.submit(run_batch, *self._job, batch)] = batch
                    batch = next(batches, None)
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield future.result()
                    del running[future]
            except BrokenProcessPool:
                yield from self._one_by_one([item for lost in running.values() for item in lost])
                running.clear()

    def _one_by_one(self, suspects: Batch) -> Iterator[Solved]:
        """After a crash, finds the solve that caused it and saves the others."""
        self._restart()
        for place, task in suspects:
            try:
                yield self._pool.submit(run_batch, *self._job, [(place, task)]).result()
            except BrokenProcessPool:
                self._restart()
                yield [(place, _CRASHED)]

    def _restart(self) -> None:
        self.close()
        self._start()
        try:
            self._pool.submit(run_batch, *self._job, []).result()
        except BrokenProcessPool:
            raise SelfoptError(
                "worker processes cannot start. Use one worker or, in a script, "
                'make the call under `if __name__ == "__main__":`'
            ) from None

    def close(self) -> None:
        self._parent_end.close()
        self._pool.shutdown(cancel_futures=True)


class DaskWorkers:
    """The workers of a running scheduler, which repeats the solves of any that it loses."""

    def __init__(self, problem: Problem, fingerprint: str, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise BadInput("a scheduler needs Dask: pip install 'selfopt[dask]'") from None
        self._job = (problem, fingerprint)
        try:
            self._client = distributed.Client(
                address, timeout=_SCHEDULER_TIMEOUT, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise BadInput(
                f"no Dask scheduler answers at {address}: {error}. Check the address, "
                "which looks like tcp://127.0.0.1:8786"
            ) from error

    @property
    def count(self) -> int:
        return max(len(self._client.nthreads()), 1)

    def run(self, batches: Iterator[Batch]) -> Iterator[Solved]:
        import distributed

        running: dict[distributed.Future, Batch] = {}
        finished = distributed.as_completed(loop=self._client.loop)

        def submit(count: int) -> None:
            for batch in islice(batches, count):
                future = self._client.submit(_Parcel(*self._job, batch), pure=False)
                running[future] = batch
                finished.add(future)

        submit(4 * self.count)  # with some in hand for workers that join later
        for future in finished:
            batch = running.pop(future)
            try:
                yield future.result()
                submit(1)
            except distributed.KilledWorker:
                if len(batch) == 1:
                    yield [(batch[0][0], _CRASHED)]
                else:
                    yield from self.run([item] for item in batch)
                submit(1)
            except (distributed.CancelledError, OSError) as error:
                raise SelfoptError(
                    f"the Dask scheduler was lost ({error}). Run the command again to resume."
                ) from error

    def close(self) -> None:
        self._client.close()


# A Dask worker has several threads, and a simulator can seldom be shared between them.
_ONE_AT_A_TIME = threading.Lock()


class _Parcel:
    """Keeps Dask from taking the batch apart in search of other tasks."""

    def __init__(self, problem: Problem, fingerprint: str, batch: Batch) -> None:
        self._arguments = (problem, fingerprint, batch)

    def __call__(self) -> Solved:
        with _ONE_AT_A_TIME:
            return run_batch(*self._arguments)
