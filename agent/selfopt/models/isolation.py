"""A process that runs a user's model, so that a crash or a hang costs only that call.

It never imports the user's script, so that needs no `__main__` guard.
"""

import atexit
import ctypes
import faulthandler
import gc
import mmap
import os
import pickle
import shutil
import signal
import struct
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import IO, Any, NamedTuple, NoReturn, TypeVar, cast

from selfopt.files.quantities import format_duration
from selfopt.models.function import MODEL_FOLDERS
from selfopt.models.outputs import NoSteadyState
from selfopt.models.source import Model

T = TypeVar("T")

CRASHED = "the model ended the process that was running it"
_FOLDER = "SELFOPT_WORKER_FOLDER"
_LAYOUT = struct.Struct("4q")
_GRACE = 5.0  # seconds in which an idle worker may close its simulator
_PR_SET_PDEATHSIG = 1
_START = "import sys; sys.path[:] = sys.argv[2:]; from selfopt.models.isolation import main; main()"


class Activity(NamedTuple):
    calls: int
    busy: int  # whether the latest call is still running
    job: int
    point: int  # a hash of its arguments


class Meter:
    """Counts a model's calls in memory that the parent can still read after a crash."""

    def __init__(self, memory: mmap.mmap | None = None) -> None:
        self._memory, self.calls = memory or bytearray(_LAYOUT.size), 0

    def watched(self, model: Model, job: int, fatal: Mapping[int, str]) -> Model:
        """The points in `fatal` have already ended a process, and now fail without a call."""

        def call(given: dict[str, float]) -> Mapping[str, float]:
            point = hash(tuple(given.values()))
            if point in fatal:
                raise NoSteadyState(fatal[point])
            self.calls += 1
            _LAYOUT.pack_into(self._memory, 0, self.calls, 1, job, point)
            try:
                return model(given)
            finally:
                _LAYOUT.pack_into(self._memory, 0, self.calls, 0, job, point)

        return call


class Reply(NamedTuple):
    worker: "Worker"
    result: Any = None
    error: Exception | None = None
    ended: bool = False


class Worker:
    """Runs `function(meter, *arguments)` for each request, and puts a `Reply` in the queue."""

    def __init__(self, replies: "SimpleQueue[Reply]", may_fork: bool) -> None:
        # The parent owns the worker's files, as a worker that crashes cannot tidy up.
        self._folder = Path(tempfile.mkdtemp(prefix="selfopt-"))
        (self._folder / "meter").write_bytes(bytes(_LAYOUT.size))
        self._memory = _shared_memory(self._folder)
        self._process: subprocess.Popen[bytes] | None = None
        self._seen = (0, time.monotonic())
        if may_fork and _safe_to_fork():
            self._pid, self._requests, answers = self._fork()
        else:
            # An earlier study's folder could hide this model's neighbours.
            paths = [path for path in sys.path if path not in MODEL_FOLDERS]
            command = [sys.executable, "-c", _START, str(self._folder), *paths]
            self._process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
            )
            assert self._process.stdin and self._process.stdout
            self._pid, self._requests = self._process.pid, self._process.stdin
            answers = self._process.stdout
        self._listener = threading.Thread(target=self._listen, args=(answers, replies), daemon=True)
        self._listener.start()

    def _fork(self) -> tuple[int, IO[bytes], IO[bytes]]:
        """A fork starts in milliseconds, where a new interpreter takes a second."""
        (asked, ask), (answered, answer) = os.pipe(), os.pipe()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # the threads have been checked
            pid = os.fork()
        if pid == 0:
            try:
                gc.freeze()
                atexit._clear()  # the parent's handlers are not this process's to run
                os.setsid()
                os.close(ask)
                os.close(answered)
                signal.set_wakeup_fd(-1)
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
                _serve(asked, answer, self._folder)
            finally:
                os._exit(1)
        os.close(asked)
        os.close(answer)
        return pid, os.fdopen(ask, "wb"), os.fdopen(answered, "rb")

    def _listen(self, answers: IO[bytes], replies: "SimpleQueue[Reply]") -> None:
        with answers, suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                replies.put(Reply(self, *pickle.load(answers)))
        replies.put(Reply(self, ended=True))

    def send(self, function: Callable[..., Any], *arguments: object) -> None:
        with suppress(OSError):  # the listener reports a worker that has ended
            self._requests.write(pickle.dumps((function, arguments)))
            self._requests.flush()

    @property
    def activity(self) -> Activity:
        return Activity(*_LAYOUT.unpack_from(self._memory))

    def seconds_in_call(self) -> float:
        """For how long this method has seen the same call running."""
        activity, now = self.activity, time.monotonic()
        if activity.calls != self._seen[0] or not activity.busy:
            self._seen = (activity.calls, now)
        return now - self._seen[1]

    def close(self, gently: bool = False) -> str:
        """Ends the process, and any simulator that it has started. Returns how it ended."""
        if gently:
            self.send(sys.exit)
            self._listener.join(_GRACE)
        with suppress(OSError):
            self._requests.close()
        with suppress(OSError, AttributeError):  # Windows has no process groups
            os.killpg(self._pid, signal.SIGKILL)
        if self._process:
            self._process.kill()
            code = self._process.wait()
        else:
            os.kill(self._pid, signal.SIGKILL)  # it may not have had its own group yet
            code = os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])
        shutil.rmtree(self._folder, ignore_errors=True)
        return f"exit status {code}" if code >= 0 else signal.strsignal(-code) or f"signal {-code}"


def _safe_to_fork() -> bool:
    """A runtime with threads of its own, such as Java's, does not survive a fork.

    Such threads have names. Those of the linear algebra have the process's, and do survive.
    """
    if sys.platform != "linux":
        return False
    ours = {str(thread.native_id) for thread in threading.enumerate()}
    try:
        harmless = (Path("/proc/self/comm").read_text(), "jemalloc")
        others = [task for task in Path("/proc/self/task").iterdir() if task.name not in ours]
        return all((task / "comm").read_text().startswith(harmless) for task in others)
    except OSError:
        return False


def _shared_memory(folder: Path) -> mmap.mmap:
    with (folder / "meter").open("r+b") as file:
        return mmap.mmap(file.fileno(), _LAYOUT.size)


def scratch_folder() -> Path:
    """A new folder, which is removed when this process ends."""
    folder = tempfile.mkdtemp(prefix="selfopt-", dir=os.environ.get(_FOLDER))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def run_isolated(
    function: Callable[..., T], arguments: tuple[object, ...], timeout: float | None
) -> T:
    """One call in a process of its own. Raises `NoSteadyState` if it crashes or hangs."""
    replies: SimpleQueue[Reply] = SimpleQueue()
    worker = Worker(replies, may_fork=True)
    try:
        worker.send(_unmetered, function, arguments)
        reply = replies.get(timeout=timeout)
    except Empty:
        raise NoSteadyState(hung(timeout or 0.0)) from None
    finally:
        how = worker.close()
    if reply.ended:
        raise NoSteadyState(f"{CRASHED} ({how})")
    if reply.error:
        raise reply.error
    return cast(T, reply.result)


def _unmetered(_: Meter, function: Callable[..., T], arguments: tuple[object, ...]) -> T:
    return function(*arguments)


def hung(timeout: float) -> str:
    return f"the model gave no answer in {format_duration(timeout)} (see model_timeout)"


def main() -> None:
    _serve(os.dup(0), os.dup(1), Path(sys.argv[1]))


def _serve(asked: int, answer: int, folder: Path) -> NoReturn:
    os.environ[_FOLDER] = str(folder)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    if sys.platform == "linux":  # also ends a call that never lets another thread run
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    faulthandler.disable()  # the parent reports a crash, as a failed point
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a model prints must not mix with the command's JSON
    sys.stdout = sys.stderr = os.fdopen(2, "w", 1, errors="backslashreplace", closefd=False)
    requests: SimpleQueue[tuple[Callable[..., Any], tuple[object, ...]]] = SimpleQueue()

    def listen() -> None:
        try:
            source = os.fdopen(asked, "rb")
            while True:
                requests.put(pickle.load(source))
        except EOFError:
            pass  # the parent has gone
        except Exception:
            traceback.print_exc()
        os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    meter, answers = Meter(_shared_memory(folder)), os.fdopen(answer, "wb")
    while (request := requests.get())[0] is not sys.exit:
        try:
            reply = pickle.dumps((request[0](meter, *request[1]), None))
        except Exception as error:
            error.add_note(traceback.format_exc())
            reply = pickle.dumps((None, error))
        answers.write(reply)
        answers.flush()
    atexit._run_exitfuncs()
    os._exit(0)
