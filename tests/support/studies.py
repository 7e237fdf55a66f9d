"""Small studies whose answers can be worked out by hand."""

import textwrap

from selfopt.design import load_study

# The optimum is u = d, so y1 = 4 d and y2 = d there; y2 − y1 / 4 stays at zero.
LINE = """
def steady_state(v):
    return {"J": (v["u"] - v["d"]) ** 2, "y1": 3 * v["u"] + v["d"], "y2": v["u"]}
"""
LINE_STUDY = """
format = 1
model = "plant.py:steady_state"
cost = "J"

[inputs.u]
start = 0.0
limits = [-5, 5]

[disturbances.d]
nominal = 0.0
range = [-1, 1]

[measurements.y1]
error = 0.1

[measurements.y2]
error = 0.1

[design]
method = "gsoc"
size = 2
scenarios = 32
"""

# Two inputs, two disturbances and six measurements, all linear, with a quadratic cost.
JUU = [[4.0, 1.0], [1.0, 2.0]]
JUD = [[-2.0, 0.5], [1.0, -3.0]]
GY = [[1.0, 0.2], [-0.4, 2.0], [3.0, 1.0], [0.0, 0.0], [0.5, -1.5], [2.0, 2.5]]
GYD = [[0.3, 0.0], [1.0, -1.0], [-2.0, 0.7], [1.0, 0.0], [0.2, 2.0], [0.0, -0.6]]
ERRORS = [0.05, 0.1, 0.2, 0.02, 0.1, 0.3]
LINEAR = f"""
import numpy as np

def steady_state(v):
    u, d = np.array([v["a"] - 1, v["b"] + 2]), np.array([v["p"], v["q"]])
    y = 10 + np.array({GY}) @ u + np.array({GYD}) @ d
    cost = 50 + u @ np.array({JUU}) @ u / 2 + u @ np.array({JUD}) @ d
    return {{"J": cost, "still": 7.0, **{{f"y{{i}}": value for i, value in enumerate(y)}}}}
"""
LINEAR_STUDY = """
format = 1
model = "plant.py:steady_state"
cost = "J"

[inputs]
a = { start = 0, limits = [-9, 9] }
b = { start = 0, limits = [-9, 9] }

[disturbances]
p = { nominal = 0, range = [-1, 1] }
q = { nominal = 0, range = [-0.5, 0.5] }

[measurements]
""" + "".join(f"y{i} = {{ error = {error} }}\n" for i, error in enumerate(ERRORS))


def write_study(folder, model=LINE, study=LINE_STUDY, changes=None, extra=""):
    """Writes plant.py and study.toml, with each key of `changes` replaced in the study."""
    for old, new in (changes or {}).items():
        assert old in study
        study = study.replace(old, new)
    folder.mkdir(exist_ok=True)
    (folder / "plant.py").write_text(textwrap.dedent(model), encoding="utf-8")
    (folder / "study.toml").write_text(study + textwrap.dedent(extra), encoding="utf-8")
    return folder / "study.toml"


def make_study(folder, model=LINE, study=LINE_STUDY, changes=None, extra=""):
    return load_study(write_study(folder, model, study, changes, extra))


def line_with(cost="(u - d) ** 2", y1="3 * u + d", y2="u", before="pass", top=""):
    """The first model with some of its parts changed."""
    return (
        f"import math\n{top}\n"
        "def steady_state(v):\n"
        "    u, d = v['u'], v['d']\n"
        f"    {before}\n"
        f"    return {{'J': {cost}, 'y1': {y1}, 'y2': {y2}}}\n"
    )
