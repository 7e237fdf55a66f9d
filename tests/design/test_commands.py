"""`selfopt assess` and `selfopt design`, the report, and the manual's examples."""

import base64
import json
import re
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest

from selfopt.core.design import load_design
from selfopt.design import load_study
from selfopt.errors import BadInput
from selfopt.reports.design import write_design
from tests.support.commands import ROOT, refusal, selfopt, selfopt_json
from tests.support.studies import LINEAR, LINEAR_STUDY, line_with, make_study, write_study


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user-cache"))


def test_design_writes_the_analytic_answer_and_keeps_stdout_for_json(tmp_path):
    study = write_study(
        tmp_path, line_with(before="print('converged')"), changes={"scenarios = 32": ""}
    )
    printed = selfopt_json("design", study, "--out", tmp_path / "out")
    found = json.loads((tmp_path / "out/design.json").read_text())
    F, G = np.array([4, 1]) / 3**0.5, np.array([3, 1])
    H = np.linalg.solve(np.outer(F, F) + 0.01 * np.eye(2), G)
    assert found["H"][0] == pytest.approx(H / (H @ G), abs=0.005)
    assert found["setpoint"] == pytest.approx([0], abs=0.005)
    assert found["Juu"] == [[pytest.approx(2)]]
    assert printed["predicted"] == found["predicted"]
    assert "Ranked subsets" in (tmp_path / "out/report.html").read_text()
    assert list((tmp_path / "user-cache/selfopt").glob("*.db"))


def test_assess_prints_json_or_tables(tmp_path):
    study = write_study(tmp_path)
    for scenario in selfopt_json("assess", study)["scenarios"]:
        assert scenario["optimal_cost"] == pytest.approx(0, abs=1e-9)
        assert scenario["loss"] == pytest.approx(scenario["disturbances"]["d"] ** 2)
    done = selfopt("assess", study)
    assert "worst 10 of 32" in done.stdout
    assert "Today's variables lose 0.33" in done.stdout
    assert "came from the cache" in done.stderr


def test_a_failed_design_leaves_the_earlier_one(tmp_path):
    write_design(make_study(tmp_path), tmp_path / "out")
    before = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    study = write_study(tmp_path, line_with(y1="d", y2="d"))
    assert "H Gy is singular" in refusal("design", study, "--out", tmp_path / "out")
    assert {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before
    assert set(before) == {"design.json", "report.html"}


def test_a_bad_folder_is_refused_before_any_solve(tmp_path):
    study = make_study(tmp_path, line_with(before="raise RuntimeError"))
    with pytest.raises(BadInput, match=r"plant.py: is not a folder"):
        write_design(study, tmp_path / "plant.py/out")


def test_users_names_stay_text_in_a_page_that_needs_no_other_file(tmp_path):
    name = "<script>x</script> $a_$ 温度"
    model = line_with().replace("'y1'", repr(name))
    model = model.replace("v['u'], v['d']", f"v[{'_' + name!r}], v['d']")
    changes = {
        "measurements.y1]": f'measurements."{name}"]\nunit = "{name}"',
        "inputs.u]": f'inputs."_{name}"]',
        'cost = "J"': f'cost = "J"\ntitle = "{name}"\ncost_unit = "{name}"',
    }
    extra = f'[tuning.responses."_{name}"]\nlag = "1h"'
    write_design(make_study(tmp_path, model, changes=changes, extra=extra), tmp_path)
    tags, text = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = text.append
    parser.feed((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not {"script", "link", "a"} & {tag for tag, _ in tags}
    assert name in "".join(text)
    images = [attributes["src"] for tag, attributes in tags if tag == "img"]
    assert len(images) == 3
    for image in images:
        drawing = base64.b64decode(image.removeprefix("data:image/svg+xml;base64,")).decode()
        assert "&lt;script&gt;x&lt;/script&gt; $a_$" in drawing
    assert load_design(tmp_path / "design.json").measurements[0] == name


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_the_reference_shows_a_loadable_study_and_names_every_key(tmp_path):
    study = load_study(write_study(tmp_path, study=blocks("study-files.md", "toml")[0]))
    schema, page = study.model_json_schema(), (ROOT / "docs/study-files.md").read_text()
    page += "".join((ROOT / "docs" / name).read_text() for name in ("plant-data.md", "regions.md"))
    keys = {key for table in (schema, *schema["$defs"].values()) for key in table["properties"]}
    assert [key for key in keys if not re.search(rf"`\[*{key}\b", page)] == []


def test_a_small_design_loads_neither_the_compiler_nor_the_readers_of_records(tmp_path):
    study = write_study(tmp_path, LINEAR, LINEAR_STUDY, extra="[design]\nsize = 3\nscenarios = 8")
    code = (
        "import sys; from selfopt.design import design, load_study;"
        "design(load_study(sys.argv[1]));"
        "print({'numba', 'pyarrow'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code, study], capture_output=True, text=True)
    assert done.stdout == "set()\n", done.stderr
