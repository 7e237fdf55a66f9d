"""The agent without the design tools' packages. `deploy/offline/check.sh` installs it for real."""

import subprocess
import sys
import tomllib

from tests.support.commands import CONFIG, ROOT


def test_the_agents_requirements_are_among_the_projects():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (ROOT / "deploy/agent-requirements.txt").read_text().splitlines()
    assert {line for line in lines if not line.startswith("#")} < set(project["dependencies"])


def test_a_command_names_the_package_that_it_lacks():
    code = "import sys; sys.modules['scipy'] = None; from selfopt.cli.main import main; main()"
    command = [sys.executable, "-c", code, "assess", CONFIG / "starter/study.toml"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("error: this needs scipy, which is not installed")
