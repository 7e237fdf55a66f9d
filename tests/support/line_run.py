"""A simulated plant whose cost is (u − d)², under an agent whose c is exactly u − d."""

import json

from tests.support.studies import line_with, write_study

AGENT = """
format = 1
plant = { endpoint = "opc.tcp://127.0.0.1:4840", namespace = "urn:selfopt:sim", security = "none" }
cycle = { period = "6min", clock = "s=Time", cost = "s=Cost" }
control = { method = "soc", design = "design.json", mode = "active" }
handshake.enable = "s=Agent.Enable"
handshake.heartbeat = "s=Agent.Heartbeat"
handshake.active = "s=Agent.Active"
journal.path = "journal.db"
setpoints.u = { node = "s=u.RemoteSP", limits = [-5, 5], max_rate = "10/h" }
measurements.y1.node = "s=y1"
measurements.y2.node = "s=y2"
"""
DESIGN = {
    "format": 1,
    "inputs": ["u"],
    "measurements": ["y1", "y2"],
    "H": [[-1.0, 4.0]],
    "setpoint": [0.0],
    "kc": [0.05],
    "ti_seconds": [36.0],
    "Juu": [[2.0]],
    "predicted": {"cost_unit": "$/d", "saving": 12.0},
}


def write_line_run(
    folder, schedule="", hours=20, agent="", noise=0, lag=0, model=None, design=None
):
    write_study(folder, model or line_with(), changes={'"J"': '"J"\ncost_unit = "$/h"'})
    (folder / "agent.toml").write_text(AGENT + agent)
    (folder / "design.json").write_text(json.dumps(DESIGN | (design or {})))
    (folder / "run.toml").write_text(
        f'format = 1\nagent = "agent.toml"\nduration = "{hours}h"\nschedule = [{schedule}]\n'
        f'plant = {{ name = "study.toml", options = {{ lag = {lag}, noise = {noise} }} }}\n'
    )
    return folder / "run.toml"
