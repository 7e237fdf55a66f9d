"""The Compose file's own commands and configuration, as plain processes. Grafana is not run."""

import asyncio
import json
import re
import shutil
import subprocess
import time
from contextlib import ExitStack

import pytest
import yaml

from tests.support.commands import free_port
from tests.support.containers import DEPLOY, ENVIRONMENT, IMAGE_COMMAND, localise
from tests.support.mock_dcs import MockDcs
from tests.support.monitored import isope_agent, monitored_agent
from tests.support.prometheus import fetch, process, query, wait_for

pytestmark = pytest.mark.slow

FOLDER = DEPLOY / "compose"
COMPOSE = yaml.safe_load((FOLDER / "compose.yaml").read_text())
SERVICES = COMPOSE["services"]
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/selfopt.json").read_text())


class Stack:
    """Each volume is a folder, each host is loopback, and each port is a free one."""

    def __init__(self, folder, exits):
        self.folder, self._exits = folder, exits
        plant, self.agent, self.prometheus = free_port(), free_port(), free_port()
        self.plant = f"127.0.0.1:{plant}"
        self._addresses = {
            "simulator:4840": self.plant,
            "'simulator', 4840": f"'127.0.0.1', {plant}",
            "--host=simulator": "--host=127.0.0.1",
            "--port=4840": f"--port={plant}",
            "0.0.0.0:9090": f"127.0.0.1:{self.prometheus}",
            "$$": "$",
        } | {
            f"{host}:9464": f"127.0.0.1:{self.agent}" for host in ("0.0.0.0", "127.0.0.1", "agent")
        }

    def _local(self, name, command):
        """Mounts the service's volumes, and gives the command that finds them."""
        mounts = {}
        for volume in SERVICES[name]["volumes"]:
            source, target, *_ = volume.split(":")
            if source in COMPOSE["volumes"]:
                mounts[target] = self.folder / source
                mounts[target].mkdir(exist_ok=True)
            else:
                mounts[target] = self.folder / "mounted" / target.lstrip("/")
        changes = mounts | self._addresses
        for volume in SERVICES[name]["volumes"]:
            source, target, *_ = volume.split(":")
            if source not in COMPOSE["volumes"]:
                mounts[target].parent.mkdir(parents=True, exist_ok=True)
                mounts[target].write_text(localise((FOLDER / source).read_text(), changes))
        return [localise(word, changes) for word in command]

    def _command(self, name, arguments=()):
        service = SERVICES[name]
        entrypoint = ["prometheus"] if name == "prometheus" else service.get("entrypoint", [])
        return self._local(
            name, [*entrypoint, *(arguments or service.get("command", IMAGE_COMMAND))]
        )

    def run(self, name, *arguments):
        command = self._command(name, arguments)
        done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def start(self, name):
        log = self.folder / f"{name}.log"
        running = self._exits.enter_context(process(self._command(name), log, env=ENVIRONMENT))

        def healthy():
            assert running.poll() is None, log.read_text()
            if name == "prometheus":
                return fetch(self.prometheus, "/-/ready")[0] == 200
            check = self._local(name, SERVICES[name]["healthcheck"]["test"][1:])
            return subprocess.run(check, env=ENVIRONMENT, capture_output=True).returncode == 0

        wait_for(healthy, 300, log.read_text)
        return running

    def sees(self, expression):
        return wait_for(lambda: query(self.prometheus, expression), explain=lambda: expression)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with ExitStack() as exits:
        stack = Stack(tmp_path_factory.mktemp("compose"), exits)
        stack.run("prepare")
        stack.run("prepare")  # as at each later `up`
        stack.simulator = stack.start("simulator")
        stack.start("agent")
        yield stack


def test_the_agent_takes_the_loops_over_an_encrypted_link(stack):
    wait_for(lambda: 'selfopt_mode{mode="active"} 1' in fetch(stack.agent, "/metrics")[1])
    assert json.loads(stack.run("operator", "status", "--json"))["active"] is True

    shared = stack.folder / "shared"
    assert 'security = "Basic256Sha256"' in (shared / "agent.toml").read_text()
    assert list(shared.rglob("*.key")) == []
    # The simulator offers nothing weaker, so that the agent's link cannot be.
    plain = ["selfopt-sim", "status", "--endpoint", f"opc.tcp://{stack.plant}"]
    assert subprocess.run(plain, env=ENVIRONMENT, capture_output=True).returncode != 0


@pytest.mark.skipif(not shutil.which("prometheus"), reason="prometheus is not installed")
async def test_every_dashboard_query_has_data_and_a_lost_plant_raises_an_alert(stack, tmp_path):
    began = time.time()
    stack.start("prometheus")
    # Two more units, for the panels that Tennessee Eastman's agent has nothing for.
    (tmp_path / "adviser").mkdir()
    async with (
        MockDcs() as dcs,
        isope_agent(tmp_path, dcs.endpoint) as isope,
        monitored_agent(
            tmp_path / "adviser", dcs.endpoint, control={"mode": "advisory"}
        ) as adviser,
    ):
        dcs.swing = 0.0
        with (stack.folder / "mounted/etc/prometheus/targets.yml").open("a") as targets:
            for unit, agent in (("isope", isope), ("adviser", adviser)):
                targets.write(f"- {{targets: ['{agent.url[7:]}'], labels: {{unit: {unit}}}}}\n")
        await asyncio.to_thread(make_trouble, stack)
        # Each target is scraped at its own moment, so both must be seen before they stop.
        for metric in ("selfopt_isope_gradient", "selfopt_setpoint_advice"):
            await asyncio.to_thread(stack.sees, metric)

    assert query(stack.prometheus, 'ALERTS{severity="critical",unit="tep"}') == []
    stack.simulator.terminate()
    stack.sees('ALERTS{alertname="SelfoptPlantDisconnected",alertstate="firing",unit="tep"}')
    assert query(stack.prometheus, 'selfopt_setpoint{unit="tep"}') == []
    assert query(stack.prometheus, 'selfopt_healthy{unit="tep"} == 1')

    variables = {"$__rate_interval": "20s", '"$unit"': "UNIT", "$setpoint": ".+"}
    expressions = [target["expr"] for p in DASHBOARD["panels"] for target in p.get("targets", [])]
    for variable in DASHBOARD["templating"]["list"]:
        expressions += re.findall(r"label_values\((.*), \w+\)", variable["query"])
    span = {"start": began, "end": time.time(), "step": 1}

    def has_data(expression):
        local = localise(expression, variables)
        units = ('"tep"', '"isope"', '"adviser"')
        return any(query(stack.prometheus, local.replace("UNIT", unit), **span) for unit in units)

    assert len(expressions) > 25 and [text for text in expressions if not has_data(text)] == []
    (group,) = json.loads(fetch(stack.prometheus, "/api/v1/rules")[1])["data"]["groups"]
    assert {rule["health"] for rule in group["rules"]} == {"ok"}
    assert query(stack.prometheus, "setpoint:selfopt_limit_distance:ratio", **span)


def make_trouble(stack):
    design = json.loads((stack.folder / "shared/design.json").read_text())
    stack.run("operator", "fault", "bad", design["fallbacks"][0]["without"])
    stack.run("operator", "set", "FeedA.Remote", "false")
    stack.run("operator", "set", "FeedC.High", "16.1")
    for state in ("fallback_info", "setpoint_blocked", "setpoint_restrained", "setpoint_at_limit"):
        stack.sees(f"selfopt_{state} == 1")
