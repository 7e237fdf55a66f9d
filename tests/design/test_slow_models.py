"""The cache, worker processes, interruption and Dask."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from selfopt.core.design import load_design
from selfopt.design import Resources, assess, design, load_study
from selfopt.errors import BadInput
from tests.support.commands import free_port, selfopt_json
from tests.support.studies import line_with, make_study, write_study

# Each call leaves its process id in calls.log. While the file `wait` exists, calls far into the
# design stop there, so that a test can act at a known moment.
LOGGING = """
import os, pathlib, time
HERE = pathlib.Path(__file__).parent

def log():
    with open(HERE / "calls.log", "a") as file:
        print(os.getpid(), file=file)
    if (HERE / "wait").exists() and (HERE / "calls.log").read_text().count("\\n") > 120:
        (HERE / f"waiting-{os.getpid()}").touch()
        while (HERE / "wait").exists():
            time.sleep(0.05)
"""
LOGGED = line_with("math.cosh(u - d)", before="log()", top=LOGGING)


def callers(folder):
    """The processes that called the model since the last look, once for each call."""
    pids = (folder / "calls.log").read_text().split()
    (folder / "calls.log").unlink()
    return [int(pid) for pid in pids]


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def waiting(folder):
    return [int(path.name.partition("-")[2]) for path in folder.glob("waiting-*")]


@pytest.fixture
def start(tmp_path):
    """Starts Python processes, and ends them after the test."""
    started = []

    def launch(*arguments):
        with (tmp_path / f"process-{len(started)}.log").open("w") as log:
            command = [sys.executable, "-m", *map(str, arguments)]
            started.append(
                subprocess.Popen(
                    command, stdout=log, stderr=log, cwd=tmp_path, preexec_fn=_hear_ctrl_c
                )
            )
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.wait()


def _hear_ctrl_c():
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a background test run ignores it


def test_a_second_run_comes_from_the_cache_and_shares_it_with_assess(tmp_path):
    study, cached = make_study(tmp_path, LOGGED), Resources(cache=tmp_path / "cache")
    first = design(study, resources=cached)
    assert len(callers(tmp_path)) > 300
    assert design(study, resources=cached).design == first.design
    assert len(callers(tmp_path)) == 1
    assert assess(study, resources=cached).solves_reused > 32


@pytest.mark.parametrize("change", ["model", "neighbour", "declared", "undeclared", "study"])
def test_the_cache_is_not_used_after_a_change(tmp_path, change):
    top = LOGGING + "\ndef offset():\n    return float((HERE / 'undeclared').read_text())"
    model = line_with("(u - d) ** 2 + offset()", top=top)
    changes = {'cost = "J"': 'cost = "J"\nmodel_files = ["declared"]', "= 32": "= 4"}
    path = write_study(tmp_path, model, changes=changes)
    for name in ("helper.py", "declared", "undeclared"):
        (tmp_path / name).write_text("1")
    cached = Resources(cache=tmp_path / "cache")
    assess(load_study(path), resources=cached)
    assert assess(load_study(path), resources=cached).solves_reused > 4
    file = {"model": "plant.py", "neighbour": "helper.py", "study": "study.toml"}.get(
        change, change
    )
    text = (tmp_path / file).read_text()
    (tmp_path / file).write_text(text.replace("5]", "6]") if change == "study" else text + "0")
    fresh = assess(load_study(path), resources=Resources(cache=tmp_path / "empty"))
    assert assess(load_study(path), resources=cached).solves_reused == fresh.solves_reused == 0


def test_failed_points_are_reported_and_tried_again(tmp_path):
    before = "assert d < 0.75 or not (HERE / 'busy').exists(), 'no licence'"
    study = make_study(tmp_path, line_with(before=before, top=LOGGING))
    cached = Resources(cache=tmp_path / "cache")
    (tmp_path / "busy").touch()
    found = design(study, resources=cached).design
    assert len(found.provenance["failed_scenarios"]) == 4 + 2
    assert "4 of 32 design scenarios failed" in found.provenance["warnings"][0]
    (tmp_path / "busy").unlink()
    assert design(study, resources=cached).failures == []


def test_a_model_that_fails_at_random_still_gives_the_design(tmp_path):
    top = "import random\nluck = random.Random(3)"
    model = line_with(before="assert luck.random() > 0.05, 'no convergence'", top=top)
    found = design(make_study(tmp_path, model, changes={"error = 0.1": "error = 1e-4"})).design
    assert found.H[0] == pytest.approx([-1, 4], abs=1e-3)


def test_a_damaged_cache_costs_only_a_warning(tmp_path):
    study, cached = make_study(tmp_path), Resources(cache=tmp_path / "cache")
    first = assess(study, resources=cached)
    (file,) = (tmp_path / "cache").iterdir()
    file.write_bytes(b"not a database" * 100)
    again = assess(study, resources=cached)
    assert again.mean_loss == first.mean_loss
    assert "cannot be used" in again.warnings[-1]


def test_workers_give_the_same_design(tmp_path):
    study = make_study(tmp_path, LOGGED)
    shared = design(study, resources=Resources(workers=2)).design
    workers = set(callers(tmp_path)) - {os.getpid()}
    assert workers
    assert not any(map(psutil.pid_exists, workers))
    assert shared == design(study).design


def test_a_model_that_kills_its_worker_loses_only_that_scenario(tmp_path):
    model = line_with(before="d > 0.75 and os._exit(9)", top="import os")
    found = assess(make_study(tmp_path, model, changes={"= 32": "= 8"}), resources=Resources(2))
    failed = [point.status == "failed" for point in found.optima]
    assert failed == (found.scenarios.d[:, 0] > 0.75).tolist()
    assert "ended the process" in found.warnings[0]


@pytest.mark.slow
def test_ctrl_c_ends_the_workers_and_the_next_run_resumes(tmp_path, start):
    path = write_study(tmp_path, LOGGED)
    arguments = ["design", path, "--out", tmp_path / "out", "--cache", tmp_path / "cache"]
    (tmp_path / "wait").touch()
    command = start("selfopt", *arguments, "--workers", 2)
    workers = wait_for(lambda: waiting(tmp_path))
    command.send_signal(signal.SIGINT)
    assert command.wait(60) == 130
    assert not any(map(psutil.pid_exists, workers))
    assert "again to resume" in (tmp_path / "process-0.log").read_text()
    assert not (tmp_path / "out").exists()
    (tmp_path / "wait").unlink()
    callers(tmp_path)

    selfopt_json(*arguments, "--workers", 1)
    resumed = len(callers(tmp_path))
    assert load_design(tmp_path / "out/design.json") == design(load_study(path)).design
    assert resumed < len(callers(tmp_path)) - 20


@pytest.mark.slow
def test_dask_gives_the_same_design_although_a_worker_is_killed(tmp_path, start):
    pytest.importorskip("distributed")
    path, port = write_study(tmp_path, LOGGED), free_port()
    address, local = f"tcp://127.0.0.1:{port}", ["--host", "127.0.0.1", "--no-dashboard"]
    local += ["--dashboard-address", "127.0.0.1:0"]
    start("distributed.cli.dask_scheduler", "--port", port, *local)
    single = ["--no-nanny", "--nthreads", 1]
    workers = [start("distributed.cli.dask_worker", address, *local, *single) for _ in range(2)]
    for log in ("process-1.log", "process-2.log"):
        wait_for(lambda log=log: "Registered to" in (tmp_path / log).read_text())
    (tmp_path / "wait").touch()
    out = tmp_path / "out"
    command = start("selfopt", "design", path, "--out", out, "--no-cache", "--scheduler", address)
    victim = wait_for(lambda: waiting(tmp_path))[0]
    next(worker for worker in workers if worker.pid == victim).kill()
    (tmp_path / "wait").unlink()
    assert command.wait(200) == 0, (tmp_path / "process-3.log").read_text()
    assert set(callers(tmp_path)) == {worker.pid for worker in workers}
    assert load_design(out / "design.json") == design(load_study(path)).design


def test_a_missing_scheduler_is_named(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("selfopt.design.solve.workers._SCHEDULER_TIMEOUT", 0.5)
    address = f"tcp://127.0.0.1:{free_port()}"
    with pytest.raises(BadInput, match=f"no Dask scheduler answers at {address}"):
        assess(make_study(tmp_path), resources=Resources(scheduler=address))


def test_a_cache_folder_that_cannot_be_made_only_gives_a_warning(tmp_path):
    found = assess(make_study(tmp_path), resources=Resources(cache=tmp_path / "plant.py/cache"))
    assert found.mean_loss == pytest.approx(1 / 3, abs=0.01)
    assert "cannot be used" in found.warnings[-1]


def test_the_cache_drops_only_its_own_old_or_surplus_files(tmp_path, monkeypatch):
    def lying_for(days, name):
        path = tmp_path / name
        path.write_bytes(b"x" * 100)
        os.utime(path, (time.time() - 86400 * days,) * 2)
        return path

    files = [lying_for(days, f"solves-v1-{k:032x}.db") for k, days in enumerate((0.5, 5, 40))]
    files.append(lying_for(400, "solves-of-mine.db"))
    study = make_study(tmp_path)
    assess(study, resources=Resources(cache=tmp_path))
    assert [path.exists() for path in files] == [True, True, False, True]
    monkeypatch.setattr("selfopt.design.solve.cache.KEPT_BYTES", 50)
    assert assess(study, resources=Resources(cache=tmp_path)).solves_reused
    assert [path.exists() for path in files] == [True, False, False, True]
