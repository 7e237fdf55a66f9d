"""Four plants whose active constraints change, each taken from its study to an active run."""

import re
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from selfopt.design import load_study
from selfopt.reports.agent_file import agent_file_text
from selfopt.reports.design import write_design
from selfopt.simulation.closed_loop import simulate

PLANTS = Path(__file__).parents[1] / "constraints/plants"
EVAPORATOR = Path(__file__).parents[1] / "models/studies/evaporator/plant.py"
# The most that each may lose with perfect sensors, and the ends of a ramp across its active sets.
CASES = {
    "evaporator": (1.5, {"X1": (4.75, 5.25), "T1": (32, 48), "T200": (20, 30)}),
    "williams-otto": (0.01, {"FA": (1.0, 2.0)}),
    "bottlenecks": (0.1, {"air": (0, 35)}),
    "gas-lift": (0.1, {"supply": (4, 9), "a1": (7, 5)}),
}


def copied(name, folder, as_given=False):
    """Its study file: without regions and hold_active, and with every candidate, or as given."""
    shutil.copytree(PLANTS, folder, dirs_exist_ok=True)
    shutil.copy(EVAPORATOR, folder / "evaporator")
    path = folder / name / "study.toml"
    if not as_given:
        text = re.sub(
            r"\[regions\]\n(\w+ = .*\n)+|hold_active = true\n|size = \d+\n", "", path.read_text()
        )
        path.write_text(
            text.replace("[tuning.responses]", '[tuning]\nperiod = "1min"\n[tuning.responses]')
        )
        names = list(load_study(path).measurements)
        path.write_text(
            path.read_text().replace("[design]", f"[design]\ncurve_up_to = 1\nsubset = {names}")
        )
    return path


def designed(path, resources=None):
    """Designs, and writes the generated agent file with its mode set to active."""
    study = load_study(path)
    result = write_design(study, path.parent, resources=resources)
    agent = path.with_name("agent.toml")
    text = agent_file_text(study, result.design, path.with_name("design.json"), agent)
    agent.write_text(text.replace('mode = "advisory"', 'mode = "active"'))
    return result


def enter_back_offs(path, result):
    """Puts the back-offs that a design suggests into its study."""
    text, wanted = path.read_text(), {}
    for each in result.limits:
        if each.suggested and each.active_share:
            wanted[each.limit.name] = max(each.suggested, wanted.get(each.limit.name, 0))
    for name, back_off in wanted.items():
        (line,) = re.findall(rf"(?m)^{name} = {{ m[ia][nx] .*", text)
        bare = re.sub(r", back_off = [\d.]+", "", line)
        text = text.replace(line, bare.replace(" }", f", back_off = {back_off:.3g} }}"))
    path.write_text(text)


class Played(NamedTuple):
    result: object
    # Each loop's setpoint in every cycle.
    setpoints: dict

    def chatter(self, study):
        """The furthest that a setpoint strays from its mean over 31 cycles, over its range."""
        return max(
            np.abs(u - uniform_filter1d(u, 31, mode="nearest"))[120:].max()
            / np.ptp(study.inputs[name].limits)
            for name, u in self.setpoints.items()
        )


def play(path, hours, seed, ramps=None, bias=1, agent=True):
    """With `ramps`, they go to one end in 12 h and across to the other in 24 h."""
    lines = ["format = 1", f'duration = "{hours}h"', *['agent = "agent.toml"'] * agent]
    lines.append(f'plant = {{ name = "study.toml", options = {{ bias = {bias} }} }}')
    for name, ends in (ramps or {}).items():
        for at, to, over in zip((4, 24), ends, (12, 24), strict=True):
            lines.append(f'[[schedule]]\nat = "{at}h"\nset = "{name}"\nto = {to}\nover = "{over}h"')
    run, rows = path.with_name("run.toml"), []
    run.write_text("\n".join(lines))

    def observe(dcs):
        rows.append({x.name: dcs.plant.get(x.name) for x in dcs.plant.loops if x.remote})

    result = simulate(run, seed, observe)
    return Played(result, {name: np.array([row[name] for row in rows]) for name in rows[0]})
