"""What the closed-loop check finds reaches the design's warnings."""

from selfopt.design import design, load_study

PLANT = """
def outputs(a, b, d):
    return {"J": (a - d) ** 2 + (b + d) ** 2, "y1": a, "y2": b}

def steady_state(v):
    return outputs(v["a"], v["b"], v["d"])

def dynamics(v):
    a, b, late = v["a"], v["b"], v["b"]

    def advance(u, seconds):
        nonlocal a, b, late
        a, b, late = a + (u["a"] - a) / 10, b + (u["b"] - b) / 10, late + (b - late) / 8
        return outputs(a + SWING * (b - late), b, v["d"])

    return advance
"""
STUDY = """
format = 1
model = "plant.py:steady_state"
cost = "J"
inputs = { a = { start = 0, limits = [-5, 5] }, b = { start = 0, limits = [-5, 5] } }
disturbances.d = { nominal = 0, range = [-1, 1] }
measurements = { y1 = { error = 0.1 }, y2 = { error = 0.1 } }
design.scenarios = 8
tuning = { dynamics = "plant.py:dynamics", horizon = "2h", period = "1min" }
"""


def tuned(folder, swing):
    (folder / "plant.py").write_text(f"SWING = {swing}\n{PLANT}")
    (folder / "study.toml").write_text(STUDY)
    found = design(load_study(folder / "study.toml"))
    notices = [notice for notice in found.design.origin.notices if notice.code == "overshoot"]
    return found.tuning.check.overshoot, notices


def test_an_overshoot_of_the_loops_together_is_a_warning(tmp_path):
    overshoot, (warning,) = tuned(tmp_path, swing=14)
    assert overshoot > 0.3
    assert f"the c of a overshoots by {100 * overshoot:.0f} %" in warning


def test_loops_that_keep_to_the_aim_get_none(tmp_path):
    assert tuned(tmp_path, swing=0)[1] == []
