"""A command's `main()` in this process, which spares the seconds that its imports take.

The command gets what a new process would: its arguments, its folder, no input, and output streams
that its worker processes share. What it changes in the interpreter is put back.
"""

import asyncio
import importlib
import logging
import os
import subprocess
import sys
import tempfile
import threading
import traceback
import warnings
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path
from unittest.mock import patch

_MAINS = {"selfopt": "selfopt.cli.main", "selfopt_sim": "selfopt_sim.cli"}
_LOGGERS = ("", "selfopt", "asyncua", "apscheduler")  # those that commands set up


def possible():
    """A command starts its own event loop, and streams and folder belong to the whole process."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return threading.current_thread() is threading.main_thread()
    return False


def call(package, arguments, cwd=None):
    main = importlib.import_module(_MAINS[package]).main
    with tempfile.TemporaryFile() as stdout, tempfile.TemporaryFile() as stderr:
        with (
            _stream("stdout", 1, stdout),
            _stream("stderr", 2, stderr),
            Path(os.devnull).open() as nothing,
            patch.object(sys, "stdin", nothing),
            patch.object(sys, "argv", [package, *arguments]),
            chdir(cwd or "."),
            _own_imports(),
            _own_logging(),
            _printed_warnings(),
        ):
            status = _exit_status(main)
        return subprocess.CompletedProcess(arguments, status, _text(stdout), _text(stderr))


def _exit_status(main):
    try:
        main()
    except SystemExit as ended:
        if ended.code is None or isinstance(ended.code, int):
            return ended.code or 0
        print(ended.code, file=sys.stderr)
        return 1
    except Exception:
        traceback.print_exc()
        return 1
    return 0


def _text(file):
    file.seek(0)
    return file.read().decode().replace("\r\n", "\n")


@contextmanager
def _stream(name, descriptor, file):
    before = os.dup(descriptor)
    os.dup2(file.fileno(), descriptor)
    try:
        with (
            open(descriptor, "w", 1, "utf-8", "backslashreplace", closefd=False) as stream,
            patch.object(sys, name, stream),
        ):
            yield
    finally:
        os.dup2(before, descriptor)
        os.close(before)


@contextmanager
def _own_imports():
    """A user's model and its neighbours are read afresh by the next command."""
    known, path = set(sys.modules), list(sys.path)
    try:
        yield
    finally:
        added = set(sys.path) - set(path)
        sys.path[:] = path
        for name in set(sys.modules) - known:
            file = vars(sys.modules[name]).get("__file__") or ""
            if name.startswith("_selfopt_model_") or str(Path(file).parent) in added:
                del sys.modules[name]


@contextmanager
def _own_logging():
    with ExitStack() as restore:
        for logger in map(logging.getLogger, _LOGGERS):
            restore.callback(logger.setLevel, logger.level)
            restore.enter_context(patch.object(logger, "handlers", []))
        yield


@contextmanager
def _printed_warnings():
    """As outside pytest, so that a test sees a warning that a user would see."""

    def show(message, category, filename, lineno, *_):
        sys.stderr.write(warnings.formatwarning(message, category, filename, lineno))

    with warnings.catch_warnings():
        for hidden in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", hidden)
        warnings.showwarning = show
        yield
