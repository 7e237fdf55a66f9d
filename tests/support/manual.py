"""The manual's pages, and a reader who types what they show."""

import os
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from tests.support.commands import ROOT, selfopt
from tests.support.simulator import simulator

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
_FENCE = re.compile(r"(?:<!-- (\S+) -->\n)?^( *)```(\w*)\n(.*?)^\2```", re.DOTALL | re.MULTILINE)
_USUAL_PORT = "4840"
_PACKAGES = {"selfopt": "selfopt", "selfopt-sim": "selfopt_sim"}
_NEEDS_A_SHELL = re.compile(r"[|&;<>$*`~]")


class Fence(NamedTuple):
    # From a comment on the line before, such as <!-- plant.py -->: the reader adds it to that file.
    file: str
    language: str
    text: str


def fences(page):
    return [
        Fence(file, language, re.sub(rf"(?m)^{indent}", "", text))
        for file, indent, language, text in _FENCE.findall(page.read_text(encoding="utf-8"))
    ]


def prose(page):
    return _FENCE.sub("", page.read_text(encoding="utf-8"))


def command_lines(text):
    return [line for line in text.replace("\\\n", "").splitlines() if line.strip()]


class Reader(ExitStack):
    """Works in the current folder. A server gets a free port in place of the one on the page."""

    def __init__(self, always_shell=False):
        super().__init__()
        self._always_shell = always_shell
        self._ports = {}
        tools = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        self._environment = os.environ | {"PATH": tools}

    def follow(self, page):
        for fence in fences(page):
            if fence.file:
                with Path(fence.file).open("a", encoding="utf-8") as file:
                    file.write(fence.text + "\n")
            elif fence.language == "python":
                self._run([sys.executable, "-c", fence.text])
            elif fence.language == "sh":
                for line in command_lines(fence.text):
                    self._type(line)

    def _type(self, line):
        if line.startswith("selfopt-sim "):
            port = found[1] if (found := re.search(r" --port (\d+)", line)) else _USUAL_PORT
            line = line.replace(f" --port {port}", "")
            if line.startswith("selfopt-sim serve"):
                self._ports[port] = self.enter_context(simulator(*shlex.split(line)[2:])).port
                return
            line += f" --port {self._ports[port]}"
        elif re.match(r"selfopt (check|run|browse)", line):
            usual, ours = (f"127.0.0.1:{port}" for port in (_USUAL_PORT, self._ports[_USUAL_PORT]))
            line = line.replace(usual, ours)
            for path in Path().rglob("agent*.toml"):
                path.write_text(path.read_text().replace(usual, ours).replace(":9464", ":0"))
        package = _PACKAGES.get(line.split()[0])
        if self._always_shell or not package or _NEEDS_A_SHELL.search(line):
            self._run(["sh", "-c", line])
        else:
            done = selfopt(*shlex.split(line, comments=True)[1:], package=package)
            assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"

    def _run(self, command):
        done = subprocess.run(command, env=self._environment, capture_output=True, text=True)
        assert done.returncode == 0, f"{command[-1]}\n{done.stdout}{done.stderr}"
