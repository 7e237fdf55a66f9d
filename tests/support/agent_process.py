"""`selfopt run` as a process that can be killed and started again many times in a test."""

import multiprocessing
import os
import sys

# Forked from a process that has done the imports: a start costs 0.1 s rather than 2 s.
_CONTEXT = multiprocessing.get_context("forkserver")
_PRELOADED = ["pytest", "typer", "selfopt.runtime.service", "apscheduler.triggers.interval"]


def _run(path):
    from selfopt.cli.main import main

    log = os.open(path.with_suffix(".log"), os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(log, 1)
    os.dup2(log, 2)
    sys.argv = ["selfopt", "run", str(path)]
    main()


def start_agent(path):
    """Its output is appended to the agent file's name with .log."""
    _CONTEXT.set_forkserver_preload(_PRELOADED)
    process = _CONTEXT.Process(target=_run, args=(path,), daemon=True)
    process.start()
    return process
