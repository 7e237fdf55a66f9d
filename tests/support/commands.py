"""Running the product's commands as a user does."""

import json
import socket
import subprocess
import sys
from pathlib import Path

from tests.support import in_process

ROOT = Path(__file__).resolve().parents[2]
CONFIG = ROOT / "config"
SHARED = ROOT.parent / "shared"


def selfopt(*arguments, cwd=None, package="selfopt", timeout=500, env=None, process=False):
    """Runs in this process where it can. Ask for a `process` if that is what the test is about."""
    arguments = list(map(str, arguments))
    if not process and env is None and in_process.possible():
        return in_process.call(package, arguments, cwd)
    return subprocess.run(
        [sys.executable, "-m", package, *arguments],
        cwd=cwd,
        env=env,
        capture_output=True,
        text=True,
        timeout=timeout,
    )


def selfopt_json(*arguments, **options):
    done = selfopt(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def refusal(*arguments, **options):
    """The message of a command that must refuse its input."""
    done = selfopt(*arguments, **options)
    assert done.returncode == 2, done.stderr
    assert "Traceback" not in done.stderr
    return done.stderr


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
