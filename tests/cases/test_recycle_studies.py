"""The recycle plant's studies, against the check values of a separate implementation."""

import re
from collections import defaultdict
from itertools import groupby

import numpy as np
import pytest

from selfopt.core.design import load_design
from selfopt.design import Scenario, assess, design, load_study
from selfopt.design.regions.mapping import Axis, map_regions
from selfopt.errors import BadInput
from tests.support.commands import selfopt
from tests.support.recycle import RECYCLE

# Losses in $/s without noise, in the study's scenarios after the nominal one.
CONSTANT_L = [1.71e-2, 6.60e-3, 1.28e-2, 5.67e-2, 1.27e-4, 1.06e-2]
NULLSPACE = [1.00e-5, 1.10e-6, 3.58e-6, 9.40e-5, 1.27e-4, 2.29e-4]
EXACT_LOCAL = [1.03e-5, 1.14e-6, 3.48e-6, 9.29e-5, 1.27e-4, 2.28e-4]


def region_one(**settings):
    study = load_study(RECYCLE / "study.toml")
    quick = {"test_scenarios": 8, "curve_up_to": 1} | settings
    return study.model_copy(update={"design": study.design.model_copy(update=quick)})


def test_assess_names_the_active_set_and_counts_what_is_left():
    printed = selfopt("assess", RECYCLE / "study.toml", "--no-cache").stdout
    assert "T ≤ 390, M ≤ 11000, R ≥ 0, xB_B ≥ 0.9. That leaves 1 of 5 inputs free: L." in printed
    assert "-0.66166" in printed


def test_too_much_feed_is_a_result():
    scenarios = [Scenario(name=str(F0), values={"F0": F0, "pV": 0.02}) for F0 in (4.0, 14.0)]
    busy, flooded = assess(region_one(), scenarios=scenarios).as_dict()["scenarios"]
    assert busy["optimal_cost"] == pytest.approx(-1.48794, abs=1e-5)
    assert busy["active"] == {"T": "max", "M": "max", "xB_B": "min", "V": "max"}
    assert (flooded["status"], flooded["optimal_cost"]) == ("infeasible", None)


def test_the_three_structures_with_and_without_noise():
    result = design(region_one())
    assert result.inputs == ["L"]
    assert {held.name: held.input for held in result.design.held}["xB_B"] == "P"
    assert result.design.Juu[0][0] == pytest.approx(0.4928, rel=1e-3)
    gains = result.model.Gy[:8, 0]
    expected = [0.758, 1.103, -0.835, -3.868, -15.43, -56.15, -75.02, -20.03]
    assert gains == pytest.approx(expected, rel=2e-3)
    for scored, losses, with_noise in (
        (result.today, CONSTANT_L, 1.045e-2),
        (result.candidates["nullspace"], NULLSPACE, 1.539e-4),
        (result.scored, EXACT_LOCAL, 1.539e-4),
    ):
        assert scored.listed.losses[1:] == pytest.approx(losses, rel=0.015, abs=1e-7)
        assert scored.local_loss == pytest.approx(with_noise, rel=2e-3)
    (warning,) = result.warnings
    assert "Cancelling pV would force H Gy = 0" in warning


def test_a_nullspace_that_cannot_exist_is_explained():
    result = design(region_one(size=None, subset=["T21"]))
    assert "nullspace" not in result.candidates
    assert any("makes H Gy singular" in warning for warning in result.warnings)
    with pytest.raises(BadInput, match="too few measurements for the nullspace method"):
        design(region_one(size=None, subset=["T21"], method="nullspace"))


@pytest.mark.slow
def test_the_map_has_the_published_regions_in_their_places():
    axes = [Axis("F0", (0.15, 14.0), log=True), Axis("pV", (0.02, 0.08))]
    found = map_regions(load_study(RECYCLE / "study-map.toml"), axes, points=16, spacing=5)
    F0 = found.values[0]
    for column, boundaries, names in (
        (0, [0.24, 1.36, 3.22, 4.93, 13.19], ["a", "I", "II", "III", "IV", "infeasible"]),
        (5, [0.26, 1.49, 3.89, 4.93], ["a", "I", "II", "III", "IV"]),
        (15, [0.27, 1.88, 3.74, 5.30], ["a", "I", "II", "I", "IV"]),
    ):
        # Beyond these feeds, dear steam gives regions that the check values do not cover.
        covered = np.less(F0, 15 if column == 0 else 8)
        drawn = [found.regions[index].name for index in found.grid[covered, column]]
        assert drawn == [names[k] for k in np.searchsorted(boundaries, F0[covered])]
        assert len(list(groupby(drawn))) == len(names)
    active = {r.name: {limit.name for limit in r.active or ()} for r in found.regions}
    always = {"xB_B", "T", "M"}
    assert [active[name] - always for name in ("I", "II", "III", "IV")] == [
        {"R"},
        set(),
        {"V"},
        {"R", "V"},
    ]
    assert active["a"] == {"xB_B", "M", "R"}
    assert not found.warnings


def acted_on(value, path=""):
    """A design's values that the agent acts on, by their place in it."""
    if isinstance(value, list):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {path: value}
    if "H" in value:
        # With the recycle shut, D and P are one flow, and rounding decides which is chosen.
        same = {"P": "D"} if value["inputs"] == ["L"] else {}
        columns = defaultdict(float)
        for name, column in zip(value["measurements"], np.transpose(value["H"]), strict=True):
            columns[same.get(name, name)] += column
        H = {name: column.tolist() for name, column in columns.items()}
        value = value | {"H": H, "measurements": len(value["measurements"])}
    return {
        place: leaf
        for key, item in value.items()
        if key not in ("predicted", "provenance")
        for place, leaf in acted_on(item, f"{path}.{key}").items()
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", ["regions", "one-region"])
def test_the_shipped_designs_are_what_the_studies_give(name):
    """If not, run `selfopt design` on the study and copy its design.json over the shipped one."""
    result = design(load_study(RECYCLE / f"study-{name}.toml"))
    fresh, shipped = result.design, load_design(RECYCLE / f"design-{name}.json")
    assert acted_on(shipped.model_dump()) == {
        place: pytest.approx(x, rel=5e-3, abs=1e-6) if isinstance(x, float) else x
        for place, x in acted_on(fresh.model_dump()).items()
    }
    promised = shipped.predicted["biased"]["mean"]
    assert promised == pytest.approx(fresh.predicted["biased"]["mean"], rel=0.05)
    # The shipped back-off on the boil-up is smaller than its sensor's error calls for.
    expected = ["V ≤ 30 binds with a back-off of 1"] if name == "regions" else []
    assert [warning.partition(",")[0] for warning in result.warnings] == expected
    assert not re.search(r'"(/|[A-Z]:\\)', shipped.model_dump_json()), "it holds an absolute path"
