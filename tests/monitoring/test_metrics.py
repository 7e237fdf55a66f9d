import json
import re
import shutil
import subprocess
import time

import pytest
from prometheus_client import generate_latest

from selfopt.runtime.monitoring.metrics import METRICS, _family
from tests.support import pki
from tests.support.commands import ROOT
from tests.support.mock_dcs import LIMITS, MockDcs, write_agent_file
from tests.support.mock_server import Tag
from tests.support.monitored import get, isope_agent, monitored, monitored_agent

OF_THE_PLANT = ("setpoint", "cv_error", "measurement", "measurement_good", "plant_cost")


async def test_the_metrics_agree_with_what_the_server_saw(tmp_path):
    async with MockDcs() as dcs, monitored_agent(tmp_path, dcs.endpoint) as agent:
        await agent.moves(5)
        dcs.tags["enable"].value = False
        await agent.reaches("tracking")
        dcs.scanning, dcs.tags["y"].value = False, 7.25
        found = await agent.metrics(lambda m: m.of("measurement") == [7.25])

    assert found.of("cv_error", cv="u") == [7.25 - 5]
    assert found.of("setpoint", setpoint="u") == [dcs.tags["u"].value]
    assert found.of("setpoint_limit") == list(LIMITS)
    assert found.of("writes_total", setpoint="u", result="good") == [len(dcs.written("u"))]
    assert found.of("writes_total", setpoint="u", result="refused") == [0]
    assert found.of("mode", mode="tracking") == [1] and sum(found.of("mode")) == 1
    assert 5 < found.of("cycles_total")[0] <= len(dcs.written("heartbeat"))
    (timed,) = found.of("cycle_duration_seconds_count")
    assert timed == pytest.approx(found.of("cycles_total")[0], abs=1)
    assert 0 < found.of("cycle_duration_seconds_sum")[0] < time.time() - agent.status.started
    assert agent.status.started < found.of("last_good_cycle_timestamp_seconds")[0] <= time.time()


async def test_nothing_is_measured_before_the_first_cycle_or_after_the_last(tmp_path):
    async with MockDcs() as dcs:
        await dcs.go_down()
        async with monitored_agent(tmp_path, dcs.endpoint, cycle={"cost": "s=y"}) as agent:
            before = await agent.metrics(bool)
            await dcs.come_up()
            await agent.metrics(lambda m: all(m.of(name) for name in OF_THE_PLANT))
            await dcs.go_down()
            after = await agent.metrics(lambda m: m.of("mode", mode="disconnected") == [1])
            await dcs.come_up()
            await agent.metrics(lambda m: m.of("reconnects_total") >= [1] and m.of("setpoint"))

    for found in (before, after):
        assert [name for name in OF_THE_PLANT if found.of(name)] == []
        assert found.of("connected") == found.of("ready") == [0]
    assert before.of("last_good_cycle_timestamp_seconds") == []
    assert after.of("last_good_cycle_timestamp_seconds") != []


async def test_a_bad_sensor_has_a_quality_and_no_value(tmp_path):
    async with (
        MockDcs() as dcs,
        monitored_agent(tmp_path, dcs.endpoint, cycle={"cost": "s=y"}) as agent,
    ):
        await agent.moves(1)
        dcs.tags["y"].status = "BadSensorFailure"
        found = await agent.metrics(lambda m: m.of("measurement_good", measurement="y") == [0])

    assert found.of("measurement") == found.of("cv_error") == found.of("plant_cost") == []
    assert found.of("setpoint") != []


async def test_fallbacks_limits_refusals_and_journal_faults_are_told(tmp_path):
    async with MockDcs() as dcs:
        dcs.tags["spare"] = Tag(-100.0)
        path = write_agent_file(tmp_path, dcs.endpoint, u={"max_rate": "100/s"})
        path.write_text(path.read_text() + '[measurements.spare]\nnode = "s=spare"\n')
        design = json.loads((tmp_path / "design.json").read_text())
        design["fallbacks"] = [design | {"measurements": ["spare"]}]
        (tmp_path / "design.json").write_text(json.dumps(design))
        async with monitored(path) as agent:
            found = await agent.metrics(lambda m: m.of("cv_error"))
            assert found.of("fallback_info") == [] and found.of("setpoint_at_limit") == [0, 0]

            dcs.tags["y"].status = "BadSensorFailure"
            found = await agent.metrics(lambda m: m.of("setpoint_at_limit", side="high") == [1])
            assert found.of("fallback_info", fallback="without y") == [1]
            await agent.answers("/", words="u: at its high limit")

            dcs.tags["spare"].value, dcs.tags["u"].write_status = 100.0, "BadUserAccessDenied"
            await agent.metrics(lambda m: m.of("writes_total", result="refused") > [0])
            await agent.answers("/", words="BadUserAccessDenied")

            (tmp_path / "journal.db").unlink()
            found = await agent.metrics(lambda m: m.of("journal_writable") == [0])
            assert found.of("journal_faults_total") > [0]
            await agent.answers("/", words="the journal cannot be read")


async def test_an_adviser_shows_its_advice(tmp_path):
    async with MockDcs() as dcs:
        dcs.scanning, dcs.tags["y"].value = False, 6.0
        async with monitored_agent(tmp_path, dcs.endpoint, control={"mode": "advisory"}) as agent:
            found = await agent.metrics(lambda m: m.of("setpoint_advice"))
            assert "Advising only" in await agent.answers("/", words="would move to")

    assert found.of("setpoint_advice")[0] < found.of("setpoint")[0] == 5.0


async def test_isope_shows_its_gradient_once_it_has_one(tmp_path):
    async with MockDcs() as dcs:
        dcs.swing, dcs.tags["enable"].value = 0.0, False
        async with isope_agent(tmp_path, dcs.endpoint) as agent:
            found = await agent.metrics(lambda m: m.of("isope_converged") == [0])
            assert found.of("isope_gradient") == found.of("isope_cost") == []
            dcs.tags["enable"].value = True
            slope = pytest.approx([1], abs=0.2)
            found = await agent.metrics(lambda m: m.of("isope_gradient", setpoint="u") == slope)
            assert found.of("isope_gradient_error") and found.of("isope_excitation_ratio")
            await agent.answers("/", words="lower is cheaper")


async def test_certificates_are_watched_even_while_the_plant_is_away(tmp_path):
    client, server = pki.issue(tmp_path, "client", days=10), pki.issue(tmp_path, "server", days=90)
    async with MockDcs() as dcs:
        await dcs.go_down()
        async with monitored_agent(
            tmp_path, dcs.endpoint, plant=pki.secured(client, server.path)
        ) as agent:
            found = await agent.metrics(bool)
            page = await agent.answers("/")

    for role, days in (("client", 10), ("server", 90)):
        ends = found.of("certificate_expiry_timestamp_seconds", role=role)
        assert ends == pytest.approx([time.time() + days * 86400], abs=600)
    assert "the client certificate expires" in page and "server certificate expires" not in page


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")
def test_promtool_accepts_every_metric_whatever_a_tag_is_called():
    class Everything:
        def collect(self):
            for name, (labels, _) in METRICS.items():
                yield _family(name, {('FIC "1"\\\n}é',) * len(labels.split()): 1.0})

    lint(generate_latest(Everything()))


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")
async def test_promtool_accepts_a_live_agent(tmp_path):
    async with MockDcs() as dcs, monitored_agent(tmp_path, dcs.endpoint) as agent:
        await agent.metrics(lambda m: m.of("cv_error"))
        lint((await get(f"{agent.url}/metrics"))[1].encode())


def lint(exposition):
    done = subprocess.run(["promtool", "check", "metrics"], input=exposition, capture_output=True)
    assert done.returncode == 0, done.stderr


def test_the_manual_lists_every_metric_and_no_other():
    listed = re.findall(r"^\| `selfopt_(\w+)", (ROOT / "docs/monitoring.md").read_text(), re.M)
    assert sorted(listed) == sorted([*METRICS, "cycle_duration_seconds"])
