import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from selfopt.core.design import load_design
from selfopt.simulation.closed_loop import simulate
from tests.support.commands import CONFIG, selfopt_json

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    return selfopt_json("demo", "--seed", 4, cwd=tmp_path_factory.mktemp("demo"))


def test_the_demo_earns_money_over_opc_ua(demo):
    assert demo["baseline_cost"] == pytest.approx(21088, abs=50)
    assert demo["agent_cost"] <= 20660
    assert demo["writes"] > 4000 and not demo["tripped"]
    page = Path(demo["report"]).read_text()
    assert page.count("data:image/svg") == 3 and "http" not in page.replace("http-equiv", "")


def test_opc_ua_and_the_in_process_run_are_the_same_step(demo):
    result = simulate(Path(demo["report"]).with_name("run-soc.toml"), seed=4)
    assert (result.writes, result.total_cost) == (demo["writes"], pytest.approx(demo["agent_cost"]))


def test_the_shipped_design_is_what_its_study_gives(demo):
    shipped = load_design(CONFIG / "tep/design.json")
    fresh = load_design(Path(demo["report"]).with_name("design.json"))
    assert shipped.measurements == fresh.measurements
    for key in ("H", "kc", "ti_seconds"):
        assert np.allclose(getattr(shipped, key), getattr(fresh, key), rtol=1e-2, atol=1e-4)


def test_ctrl_c_leaves_no_process(tmp_path):
    command = [sys.executable, "-m", "selfopt", "demo", "--method", "isope"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        assert any("with the agent" in line for line in process.stderr)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert len(children) == 2 and not psutil.wait_procs(children, timeout=10)[1]
