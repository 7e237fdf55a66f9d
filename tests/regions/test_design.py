"""Designing across regions, on the plant of tests.support.regions."""

import pytest

from selfopt.core.design import load_design
from selfopt.design import design, load_study
from selfopt.errors import BadInput
from selfopt.reports.design import write_design
from tests.support.regions import RegionRig, best

MODEL = """
def steady_state(v):
    y1, y2 = v["a"] - v["d"], v["b"] - v["d"] + 1 - v["e"]
    bent = y2 + 5 * (v["a"] - v["b"] - 1) ** 2
    return {"J": y1**2 + y2**2, "y1": y1, "y2": y2, "bent": bent, "p": v["a"] + v["b"]}
"""
STUDY = """
format = 1
model = "plant.py:steady_state"
cost = "J"
inputs = { a = { start = 0, limits = [-10, 10] }, b = { start = 1, limits = [0, 10] } }
constraints = { p = { max = 3, input = "a" } }
[disturbances]
d = { nominal = 0, range = [-1, 4] }
e = { nominal = 0 }
[measurements]
y1 = { error = 0.001 }
y2 = { error = 0.001 }
p = { error = 0.001 }
[design]
method = "exact-local"
hold_active = true
subset = ["y1", "y2"]
scenarios = 32
fallbacks = "none"
curve_up_to = 1
[tuning]
period = "1s"
[tuning.responses]
a = { lag = "1s" }
b = { lag = "1s" }
p = { lag = "0s", delay = "1s" }
[regions]
mid = { at = { d = 1.5 } }
"<low>" = {}
high = { at = { d = 3 } }
"""


def study(folder, *changes):
    text = STUDY
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (folder / "plant.py").write_text(MODEL)
    (folder / "study.toml").write_text(text)
    return load_study(folder / "study.toml")


def test_each_region_gets_the_analytic_combination_and_the_agent_runs_them(tmp_path):
    write_design(study(tmp_path), tmp_path)
    found = load_design(tmp_path / "design.json")
    assert [(r.name, r.holds) for r in found.regions] == [
        ("<low>", {"b": "min"}),
        ("mid", {}),
        ("high", {"p": "max"}),
    ]
    assert [own.inputs for own in found.by_region] == [["a"], ["a", "b"], ["b"]]
    assert found.by_region[2].H[0] == pytest.approx([-0.5, 0.5], abs=1e-4)
    assert found.regions[1].gains["p"] == pytest.approx([1, 1])
    assert found.switching.limits[1].loop.gain == pytest.approx(1)
    assert found.predicted["perfect"]["worst"] < 1e-8
    assert found.predicted["candidates"]["region <low> alone"]["perfect"]["mean"] > 0.1
    page = (tmp_path / "report.html").read_text()
    assert "&lt;low&gt;" in page
    assert "H and gains in region high" in page

    rig = RegionRig(found.model_dump())
    for feed in (1.5, 3.0, 0.0):
        rig.settle_at(feed)
        assert rig.u == pytest.approx(best(feed), abs=1e-3)


def test_a_region_with_no_free_input_is_entered_and_left(tmp_path):
    changes = [
        ("e = { nominal = 0 }", "e = { nominal = 0, range = [-5, 1] }"),
        ("range = [-1, 4]", "range = [-1, 6]"),
        ("[regions]", "[regions]\ncorner = { at = { d = 4, e = -4 } }"),
    ]
    found = design(study(tmp_path, *changes)).design
    assert found.regions[1].holds == {"b": "min", "p": "max"}
    assert found.regions[1].design is None
    assert found.predicted["perfect"]["worst"] < 1e-8

    rig = RegionRig(found.model_dump())
    rig.forced["y2"] = 5.0  # as if b's optimum were far below zero
    assert rig.settle_at(4.0).proposal.region == "corner"
    assert rig.u == pytest.approx((3.0, 0.0), abs=1e-3)
    rig.forced.clear()
    assert rig.settle_at(4.0).proposal.region == "high"


def test_scenarios_in_a_region_without_a_name_are_reported(tmp_path):
    result = design(study(tmp_path, ("high = { at = { d = 3 } }", "")))
    assert any("a region that the study does not name" in text for text in result.warnings)
    assert not result.scored.perfect.left_out  # p is kept all the same
    assert result.scored.perfect.worst < 1e-8


@pytest.mark.parametrize(
    "change",
    [("mid = { at = { d = 1.5 } }", ""), ('p = { lag = "0s", ', "#"), ("hold_active = true", "")],
    ids=["a gap between the regions", "no response for p", "without hold_active"],
)
def test_a_study_that_says_less_still_gets_to_the_optimum(tmp_path, change):
    result = design(study(tmp_path, change))
    unused = "regions_unused" in result.design.provenance["warning_codes"]
    assert unused == change[0].startswith("mid") == (not result.design.regions)
    rig = RegionRig(result.design.model_dump())
    for feed in (3.0, 0.0):
        rig.settle_at(feed)
        rig.run(50)  # beside a constraint, c is held more gently
        assert rig.u == pytest.approx(best(feed), abs=1e-2)


def test_regions_that_disagree_are_found_before_they_chatter(tmp_path):
    # Region high leaves the line a − b = 1, off which "bent" misleads region mid.
    changes = [
        ("y2 = { error = 0.001 }", "y2 = { error = 0.001 }\nbent = { error = 0.001 }"),
        ("{ d = 1.5 } }", '{ d = 1.5 }, subset = ["y1", "bent"] }'),
        ("{ d = 3 } }", '{ d = 3 }, subset = ["y1"] }'),
    ]
    result = design(study(tmp_path, *changes))
    assert any("would go back and forth between regions" in text for text in result.warnings)
    assert "between high and mid" in result.scored.perfect.left_out[0][1].reason


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("d = 3 }", "d = 1.6 }"), "regions.high.at: lies in region mid"),
        (("d = 3 }", "x = 3 }"), "regions.high.at: unknown name 'x'"),
        (('"<low>" = {}', ""), "none holds the nominal point"),
        (("p = { error = 0.001 }", ""), "the agent must see p"),
        (('input = "a"', 'held_by = "plant"'), "p.held_by: it is active in only some regions"),
        (
            ("[regions]", "[switching]\nhysteresis = { a = 1 }\n[regions]"),
            "hysteresis.a: no region",
        ),
    ],
)
def test_a_study_that_cannot_work_says_why(tmp_path, change, message):
    with pytest.raises(BadInput, match=message):
        design(study(tmp_path, change))
