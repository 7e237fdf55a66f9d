"""The manual's `sh` and `python` blocks run as written, and its TOML loads."""

import csv
import tomllib
from pathlib import Path

import pytest
from pydantic import ValidationError

import selfopt
from selfopt.core.design import load_design
from selfopt.design.study.schema import Study
from selfopt.host.agent_file import AgentFile
from selfopt.host.setup import load_setup
from selfopt_sim.runfile import RunFile
from tests.support.commands import ROOT, selfopt_json
from tests.support.manual import PAGES, Reader, fences


def named(pages):
    return pytest.mark.parametrize("page", list(pages), ids=lambda page: page.stem)


def having(*languages):
    return [page for page in PAGES if any(fence.language in languages for fence in fences(page))]


def the_active_agent_moved_the_split():
    with Path("writes.csv").open(encoding="utf-8-sig") as file:
        moves = [row for row in csv.DictReader(file) if row["setpoint"] == "Split"]
    assert len(moves) > 20 and {move["result"] for move in moves} == {"good"}
    assert float(moves[-1]["value"]) < float(moves[0]["previous"]) - 0.004
    assert selfopt_json("benefit", "trial.db")["verdict"] == "saving"


def the_design_is_tuned_and_pays():
    found = load_design("out/design.json")
    assert found.provenance["tuning"]["source"] == "dynamics"
    assert found.provenance["warnings"] == []
    assert found.predicted["biased"]["mean"] < found.predicted["today"]["biased"]["mean"] / 5
    # The agent file that it wrote, against the study's own dynamics at a higher feed.
    agent = Path("out/agent.toml")
    agent.write_text(agent.read_text().replace('mode = "advisory"', 'mode = "active"'))
    Path("run.toml").write_text(
        'format = 1\nagent = "out/agent.toml"\nduration = "12h"\nplant.name = "study.toml"\n'
        'schedule = [{ at = "0h", set = "feed", to = 1.9 }]'
    )
    busy = selfopt.Scenario(name="busy", values={"feed": 1.9})
    (best,) = selfopt.assess(selfopt.load_study("study.toml"), scenarios=[busy]).as_dict()[
        "scenarios"
    ]
    assert not load_setup(agent).warnings
    assert selfopt.simulate("run.toml").setpoints == pytest.approx(best["optimal_inputs"], abs=1)


OUTCOMES = {"tutorial": the_active_agent_moved_the_split, "design": the_design_is_tuned_and_pays}
QUICK_PAGES = {"commands", "monitoring", "plant-data", "subset-search", "tables"}


# The README's commands set the project up and run the demo, which CI does from a clean clone.
@named(
    pytest.param(page, marks=() if page.stem in QUICK_PAGES else pytest.mark.slow)
    for page in having("sh", "python")
    if page != ROOT / "README.md"
)
def test_a_page_can_be_followed_in_an_empty_folder(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # One page goes from end to end through the installed commands, each in a new process.
    with Reader(always_shell=page.stem == "tutorial") as reader:
        reader.follow(page)
    if page.stem in OUTCOMES:
        OUTCOMES[page.stem]()


@named(having("toml"))
def test_each_toml_example_fits_its_schema(page):
    for tables in (tomllib.loads(f.text) for f in fences(page) if f.language == "toml"):
        schemas = [x for x in (Study, AgentFile, RunFile) if tables.keys() <= x.model_fields.keys()]
        assert schemas, f"no file has the keys {list(tables)}"
        try:
            schemas[0].model_validate(tables)
        except ValidationError as error:
            # An example without `format` is only part of a file.
            left_out = [x for x in error.errors() if x["type"] == "missing" and len(x["loc"]) == 1]
            assert "format" not in tables and error.errors() == left_out
