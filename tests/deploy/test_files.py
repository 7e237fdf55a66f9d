"""The deployment files, each before the tool or the schema that judges it."""

import ast
import asyncio
import configparser
import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest
import yaml

from selfopt.runtime.monitoring.metrics import METRICS
from tests.support import pki
from tests.support.commands import ROOT, free_port
from tests.support.containers import DEPLOY, ENVIRONMENT, IMAGE_COMMAND, dockerfile, localise
from tests.support.mock_dcs import MockDcs, write_agent_file
from tests.support.mock_server import Tag
from tests.support.monitored import with_monitoring
from tests.support.prometheus import fetch, process, wait_for

UNIT = DEPLOY / "systemd/selfopt@.service"
MANIFEST = DEPLOY / "kubernetes/selfopt.yaml"


def needs(tool):
    absent = not shutil.which(tool, path=ENVIRONMENT["PATH"])
    return pytest.mark.skipif(absent, reason=f"{tool} is not installed")


def passes(*command):
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def read_yaml(name):
    return yaml.safe_load((DEPLOY / name).read_text())


@needs("promtool")
def test_promtool_accepts_the_configuration_and_the_alerts_pass_their_cases():
    passes("promtool", "check", "config", DEPLOY / "prometheus/prometheus.yml")
    passes("promtool", "test", "rules", DEPLOY / "prometheus/alerts.test.yml")


def test_each_alert_has_a_case_a_remedy_and_a_row_in_the_manual():
    cases = (DEPLOY / "prometheus/alerts.test.yml").read_text()
    manual = (ROOT / "docs/monitoring.md").read_text()
    alerts = [r for r in read_yaml("prometheus/alerts.yml")["groups"][0]["rules"] if "alert" in r]
    assert len(alerts) >= 7
    for rule in alerts:
        assert f'alertname="{rule["alert"]}"' in cases and f"`{rule['alert']}`" in manual
        assert rule["annotations"]["action"] and rule["labels"]["severity"]


def test_the_alerts_use_only_metrics_that_exist():
    used = re.findall(r"(?<!:)\bselfopt_(\w+)", (DEPLOY / "prometheus/alerts.yml").read_text())
    assert used and set(used) <= set(METRICS)


@needs("systemd-analyze")
def test_systemd_accepts_the_unit_and_finds_it_well_confined(tmp_path):
    unit = tmp_path / "selfopt@tep.service"
    unit.write_text(localise(UNIT.read_text(), {"/opt/selfopt": sys.prefix}))
    # It exits with 0 even for a key that it does not know, so its words count too.
    assert unit.name not in passes("systemd-analyze", "verify", "--man=no", unit)
    passes("systemd-analyze", "security", "--offline=true", "--threshold=15", unit)


async def test_the_units_commands_start_reload_and_stop_an_agent(tmp_path):
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read(UNIT)
    service, port = unit["Service"], free_port()
    places = {"/opt/selfopt": sys.prefix, "/etc/selfopt/%i": tmp_path}
    variables = dict(pair.split("=") for pair in service["Environment"].split())

    def shows(line):
        return asyncio.to_thread(wait_for, lambda: line in fetch(port, "/metrics")[1])

    async with MockDcs() as dcs:
        with_monitoring(write_agent_file(tmp_path, dcs.endpoint), port)
        command = shlex.split(localise(service["ExecStart"], places))
        with process(command, tmp_path / "log", env=variables) as agent:
            await shows('selfopt_mode{mode="active"} 1')
            passes("sh", "-c", service["ExecReload"].replace("$MAINPID", str(agent.pid)))
            await shows('selfopt_reloads_total{result="loaded"} 1')
            agent.terminate()
            assert await asyncio.to_thread(agent.wait, 60) == 0
        assert dcs.tags["active"].value is False


@needs("check-jsonschema")
def test_the_compose_file_fits_its_schema():
    schema = "--builtin-schema=vendor.compose-spec"
    passes("check-jsonschema", schema, DEPLOY / "compose/compose.yaml")


def test_compose_publishes_to_loopback_only_and_mounts_what_exists():
    compose = read_yaml("compose/compose.yaml")
    ports = [port for service in compose["services"].values() for port in service.get("ports", [])]
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)
    for service in compose["services"].values():
        for source, *_ in (volume.split(":") for volume in service["volumes"]):
            assert source in compose["volumes"] or (DEPLOY / "compose" / source).exists()


def test_grafana_is_pointed_at_prometheus_and_at_the_dashboard():
    services = read_yaml("compose/compose.yaml")["services"]
    (source,) = read_yaml("grafana/provisioning/datasources/selfopt.yml")["datasources"]
    host, port = source["url"].removeprefix("http://").split(":")
    assert f"--web.listen-address=0.0.0.0:{port}" in services[host]["command"]
    (provider,) = read_yaml("grafana/provisioning/dashboards/selfopt.yml")["providers"]
    mount = f"../grafana/dashboards:{provider['options']['path']}:ro"
    assert mount in services["grafana"]["volumes"]

    panels = json.loads((DEPLOY / "grafana/dashboards/selfopt.json").read_text())["panels"]
    cells = [
        (box["x"] + x, box["y"] + y)
        for box in (panel["gridPos"] for panel in panels)
        for x in range(box["w"])
        for y in range(box["h"])
    ]
    assert len(cells) == len(set(cells)) and len({p["id"] for p in panels}) == len(panels)


@needs("kubernetes-validate")
def test_the_kubernetes_manifests_fit_their_schemas():
    assert passes("kubernetes-validate", "--strict", MANIFEST).count("passed") == 3


def test_the_pod_runs_the_image_as_it_is_built():
    stateful_set, *_ = yaml.safe_load_all(MANIFEST.read_text())
    pod = stateful_set["spec"]["template"]["spec"]
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert stateful_set["spec"]["replicas"] == 1
    assert pod["containers"][0]["image"] == f"selfopt:{version}"
    assert pod["containers"][0]["command"] == IMAGE_COMMAND
    assert 0 != pod["securityContext"]["runAsUser"] == int(dockerfile("USER").partition(":")[0])


async def test_the_pods_command_logs_in_with_its_secrets_and_passes_its_probes(tmp_path):
    stateful_set, *_ = yaml.safe_load_all(MANIFEST.read_text())
    (container,) = stateful_set["spec"]["template"]["spec"]["containers"]
    folders = {mount["name"]: tmp_path / mount["name"] for mount in container["volumeMounts"]}
    for folder in folders.values():
        folder.mkdir()
    places = {mount["mountPath"]: folders[mount["name"]] for mount in container["volumeMounts"]}
    pki.issue(folders["secrets"], "client").key_path.rename(folders["secrets"] / "client.key")
    (folders["secrets"] / "password").write_text("a secret\n")
    port = free_port()
    places[f"0.0.0.0:{container['ports'][0]['containerPort']}"] = f"127.0.0.1:{port}"

    def probe(kind):
        return fetch(port, container[f"{kind}Probe"]["httpGet"]["path"])[0]

    identity = pki.issue(folders["secrets"], "server")
    async with MockDcs(identity=identity, password="a secret") as dcs:
        for name in ("enable", "heartbeat", "active"):
            dcs.tags[f"Agent.{name.title()}"] = dcs.tags[name]
        dcs.tags |= {name: Tag(1.0) for name in ("TI101.PV", "FIC101.RemoteSP", "FIC101.SP")}
        places["opc.tcp://dcs.example:4840"] = dcs.endpoint
        agent_file = write_agent_file(folders["files"], dcs.endpoint)  # for its design.json
        agent_file.write_text(localise(MANIFEST.with_name("agent.toml").read_text(), places))
        command, log = [localise(word, places) for word in container["command"]], tmp_path / "log"
        with process(command, log, env=ENVIRONMENT):
            await asyncio.to_thread(wait_for, lambda: probe("readiness") == 200, 60, log.read_text)
            await dcs.go_down()
            await asyncio.to_thread(wait_for, lambda: probe("readiness") == 503)
            assert probe("liveness") == probe("startup") == 200
    assert (folders["journal"] / "journal.db").exists()


def test_a_damaged_bundle_installs_nothing(tmp_path):
    (tmp_path / "wheels").mkdir()
    (tmp_path / "wheels/selfopt.whl").write_text("cut short")
    (tmp_path / "SHA256SUMS").write_text(f"{'0' * 64}  wheels/selfopt.whl\n")
    install = shutil.copy(DEPLOY / "offline/install.sh", tmp_path)
    done = subprocess.run(["sh", install, tmp_path / "target"], capture_output=True, text=True)
    assert done.returncode == 1 and "damaged" in done.stderr
    assert not (tmp_path / "target").exists()


def test_the_running_agent_uses_nothing_that_windows_lacks():
    modules = {"fcntl", "grp", "pwd", "resource", "syslog", "termios"}
    calls = {"add_signal_handler", "fork", "getuid", "geteuid", "setsid", "SIGHUP", "SIGKILL"}
    found = []
    for package in ("runtime", "control", "files"):
        for path in (ROOT / "agent/selfopt" / package).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.Import):
                    found += [(path.name, a.name) for a in node.names if a.name in modules]
                elif isinstance(node, ast.ImportFrom) and node.module in modules:
                    found.append((path.name, node.module))
                elif isinstance(node, ast.Attribute) and node.attr in calls:
                    found.append((path.name, node.attr))
    assert found == []
