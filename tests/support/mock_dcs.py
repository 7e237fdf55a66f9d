"""A one-loop plant on the mock server, and the real agent to run against it."""

import asyncio
import json
import math
import time
from contextlib import asynccontextmanager

from selfopt.host.setup import load_setup
from selfopt.journal.reader import read_journal
from selfopt.runtime.agent import Agent
from tests.support.mock_server import NAMESPACE, MockServer, Tag
from tests.support.waiting import until

PERIOD = 0.05  # s
LIMITS = (0.0, 10.0)
MAX_RATE = 2.0  # per s


class MockDcs(MockServer):
    """y = u + d, where d swings so that an agent that holds y never runs out of moves."""

    def __init__(self, **options):
        tags = {
            "y": Tag(5.0),
            "scan": Tag(0, "UInt32"),
            "u": Tag(5.0, writable=True),
            "enable": Tag(True, "Boolean"),
            "heartbeat": Tag(0, "UInt32", writable=True),
            "active": Tag(False, "Boolean", writable=True),
        }
        super().__init__(tags, **options)
        self.swing = 2.0
        self.scanning = True

    def read(self, params):
        if self.scanning and {"y", "u"} <= set(self.tags):
            self.tags["y"].value = self.tags["u"].value + self.swing * math.sin(time.monotonic())
            self.tags["scan"].value += 1
        return super().read(params)


def _toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(part)}" for key, part in value.items()) + " }"
    return json.dumps(value, default=str)


def write_agent_file(folder, endpoint, **tables):
    """Each keyword adds keys to that table; `y` and `u` are the measurement and the setpoint."""
    defaults = {
        "plant": {
            "endpoint": endpoint,
            "namespace": NAMESPACE,
            "security": "none",
            "timeout": "20s",
        },
        "cycle": {"period": f"{PERIOD}s"},
        "control": {"method": "soc", "design": "design.json", "mode": "active"},
        "handshake": {"enable": "s=enable", "heartbeat": "s=heartbeat", "active": "s=active"},
        "y": {"node": "s=y"},
        "u": {"node": "s=u", "limits": LIMITS, "max_rate": f"{MAX_RATE}/s"},
        "journal": {"path": "journal.db"},
    }
    defaults |= {name: {} for name in ("console", "guards") if name in tables}
    lines = ["format = 1"]
    for name, keys in defaults.items():
        lines.append(f"[{ {'y': 'measurements.y', 'u': 'setpoints.u'}.get(name, name) }]")
        keys |= tables.pop(name, {})
        lines += [f"{key} = {_toml(value)}" for key, value in keys.items()]
    assert not tables
    design = {"format": 1, "inputs": ["u"], "measurements": ["y"], "H": [[1.0]], "setpoint": [5.0]}
    (folder / "design.json").write_text(json.dumps(design | {"kc": [0.2], "ti_seconds": [0.1]}))
    (folder / "agent.toml").write_text("\n".join(lines) + "\n")
    return folder / "agent.toml"


class RunningAgent:
    def __init__(self, path):
        self.agent = Agent(load_setup(path))
        self.status = self.agent.status
        self.task = asyncio.create_task(self.agent.run())

    async def until(self, condition):
        def met():
            assert not self.task.done(), f"the agent ended: {self.task.exception()!r}"
            return condition()

        await until(met, explain=lambda: str(self.status.decision[:2]))

    async def reaches(self, mode, words=""):
        status = self.status
        await self.until(lambda: status.decision.mode == mode and words in status.decision.reason)

    async def moves(self, count=3):
        """Waits for so many more confirmed moves."""
        goal = self.status.writes["u", "good"] + count
        await self.until(lambda: self.status.writes["u", "good"] >= goal)

    async def cycles(self, count=5):
        goal = self.status.cycles + count
        await self.until(lambda: self.status.cycles >= goal)

    def events(self):
        with read_journal(self.status.setup.file.journal.path) as journal:
            return [event.text for event in journal.events()]

    def journalled_moves(self):
        with read_journal(self.status.setup.file.journal.path) as journal:
            return [write for write in journal.writes() if write.setpoint]


@asynccontextmanager
async def running_agent(folder, endpoint, **tables):
    running = RunningAgent(write_agent_file(folder, endpoint, **tables))
    try:
        yield running
    finally:
        running.agent.stop()
        await running.task
