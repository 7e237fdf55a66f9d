"""Slacks, binding limits and shadow prices, as a scraper and an operator see them."""

import json

import pytest

from tests.support.mock_dcs import MockDcs, write_agent_file
from tests.support.monitored import monitored, with_monitoring


async def test_the_metrics_and_the_page_show_a_binding_constraint(tmp_path):
    async with MockDcs() as dcs:
        dcs.swing, dcs.tags["u"].value = 0.0, 4.0
        path, design = write_agent_file(tmp_path, dcs.endpoint), tmp_path / "design.json"
        row = {"name": "y", "side": "max", "value": 4, "gains": [1], "kc": 0.2, "ti_seconds": 0.1}
        kept = {"Juu": [[3.0]], "constraints": [row]}
        design.write_text(json.dumps(json.loads(design.read_text()) | kept))
        with_monitoring(path, 0)
        async with monitored(path) as agent:
            found = await agent.metrics(lambda m: m.of("constraint_binding") == [1])
            page = await agent.answers("/", words="<b>binds</b>")
    labels = {"constraint": "y", "side": "max"}
    assert found.of("constraint_slack", **labels) == pytest.approx([0], abs=1e-6)
    assert found.of("constraint_shadow_price", **labels) == pytest.approx([3])  # 3 × (5 − 4)
    assert found.of("constraint_unmet", **labels) == [0]
    assert "y ≤ 4" in page and "shadow price 3" in page
