"""`check` must not pass a file on which the agent would never move."""

import json

import pytest

from selfopt.host.setup import load_setup
from selfopt.runtime.check import check
from tests.support.mock_dcs import MockDcs, write_agent_file
from tests.support.mock_server import Tag


@pytest.fixture
async def dcs():
    async with MockDcs() as server:
        yield server


async def checked(folder, dcs, **tables):
    return await check(load_setup(write_agent_file(folder, dcs.endpoint, **tables)))


async def test_an_age_check_on_a_tag_without_timestamps(dcs, tmp_path):
    (fault,) = (await checked(tmp_path, dcs, y={"max_age": "1min"})).faults
    assert "measurements.y" in fault and "no timestamp" in fault


async def test_a_calculation_that_overflows(dcs, tmp_path):
    path, design = write_agent_file(tmp_path, dcs.endpoint), tmp_path / "design.json"
    design.write_text(json.dumps(json.loads(design.read_text()) | {"H": [[1e308]]}))
    (fault,) = (await check(load_setup(path))).faults
    assert "not finite" in fault


async def test_the_backups_tags_are_verified_too(dcs, tmp_path):
    async with MockDcs() as backup:
        backup.tags["u"].writable = False
        report = await checked(tmp_path, dcs, plant={"backup_endpoint": backup.endpoint})
        (fault,) = report.faults
        assert backup.endpoint in fault and "may not write" in fault


async def test_loops_in_local_hide_neither_the_first_move_nor_a_fault(dcs, tmp_path):
    dcs.scanning, dcs.tags["y"].value = False, 6.0
    dcs.tags["remote"] = Tag(False, "Boolean")
    report = await checked(tmp_path, dcs, u={"remote": "s=remote"})
    assert report.first_move["u"]["to"] == pytest.approx(4.9) and not report.faults
    assert "setpoints.u: in local" in report.warnings
    report = await checked(tmp_path, dcs, u={"remote": "s=remote", "limits": [0, 1]})
    assert "outside its limits" in report.faults[0]


async def test_it_warns_of_what_a_standby_cannot_tell(dcs, tmp_path):
    path = write_agent_file(tmp_path, dcs.endpoint, handshake={"standby": True})
    assert not any("standby" in text for text in (await check(load_setup(path))).warnings)
    path.write_text(path.read_text().replace('active = "s=active"', ""))
    assert any("standby" in text for text in (await check(load_setup(path))).warnings)


async def test_it_warns_if_no_write_can_be_read_back(dcs, tmp_path):
    report = await checked(tmp_path, dcs, u={"limits": [-1e9, 1e9]})
    assert any("setpoints.u" in text and "tolerance" in text for text in report.warnings)


async def test_lines_that_were_copied_and_not_edited(dcs, tmp_path):
    path = write_agent_file(tmp_path, dcs.endpoint, u={"working": "s=u"})
    path.write_text(path.read_text() + '[measurements.z]\nnode = "s=y"\n')
    design = tmp_path / "design.json"
    nominal = {"provenance": {"nominal": {"u": 12.0}}}
    design.write_text(json.dumps(json.loads(design.read_text()) | nominal))
    warnings = "\n".join((await check(load_setup(path))).warnings)
    for words in ("s=y is also measurements.y", "a tag of its own", "nominal optimum, 12"):
        assert words in warnings
