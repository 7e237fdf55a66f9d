import re

import pytest

from selfopt_sim.errors import BadInput
from selfopt_sim.runfile import load_run
from tests.support.commands import ROOT
from tests.support.fake_plant import value

RUN = """format = 1
duration = "2h"
agent = "agent.toml"  # in °C

[plant]
name = "williams_otto"
layer = "b"
seed = 3
options = { noise = 2 }

[settle]
hold = "50h"
average = "30h"

[[schedule]]
at = "10min"
set = "FeedB"
to = 5.9
over = "20min"

[[schedule]]
at = "15min"
fault = "bad"
tag = "XA"
for = "6min"
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.toml"


def test_a_run_file_builds_a_dcs_that_plays_it(path):
    path.write_text(RUN)
    run = load_run(path)
    assert (run.duration, run.agent) == (7200, path.parent / "agent.toml")
    assert (run.settle.hold, run.settle.average) == (180000, 108000)
    dcs = run.build()
    assert value(dcs, "XA") == value(run.build(seed=3), "XA") != value(run.build(seed=0), "XA")
    dcs.advance(1200)
    assert value(dcs, "FeedB.SP") == pytest.approx(6.4)
    assert dcs.read(["XA"])[0][1] == "BadSensorFailure"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_files_from_windows_editors_load(path, encoding):
    path.write_bytes(RUN.replace("\n", "\r\n").encode(encoding))
    assert load_run(path).schedule[1].lasts == 360


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "format: this selfopt reads format 1, not 2"),
        ("format = 1", "format = true", "format: this selfopt reads format 1"),
        ("format = 1", "", "format: is missing"),
        ("format = 1", "format = ", "not valid TOML"),
        ("duration", "duraton", "unknown key 'duraton': did you mean 'duration'?"),
        ('"2h"', "7200", "duration: 7200 is not a duration"),
        ('"2h"', '"0s"', "duration: must be longer than zero"),
        ('"agent.toml"', "3", "agent: should be the path"),
        ("williams_otto", "wiliams-otto", "plant.name: unknown plant 'wiliams-otto': did you"),
        ('"b"', '"c"', "plant: unknown layer 'c': choose from a, b"),
        ("seed = 3", "seed = -1", "plant.seed: should be greater"),
        ("noise = 2", "nois = 2", "did you mean 'noise'?"),
        ("noise = 2", "noise = nan", "plant.options.noise: should be a finite"),
        ('"FeedB"', '"feedb"', "schedule[0]: unknown loop, disturbance or tag 'feedb': did you"),
        ('"FeedB"', '"FeedB.RemoteSP"', "is the agent's to write"),
        ('"FeedB"', '"XA"', "XA is read-only"),
        ('"FeedB"', '"FeedB.Low"', "cannot be ramped"),
        ('"FeedB"', '"Agent.Enable"', "takes true or false"),
        ('"FeedB"', '"FeedA"', "FeedA cannot be 5.9: the limits are 0.5 to 4"),
        ("to = 5.9", "to = 8", "schedule[0]: FeedB cannot be 8"),
        ("to = 5.9", "to = true", "takes a finite number"),
        ("to = 5.9", "to = inf", "schedule[0].to: should be a finite"),
        ("to = 5.9", "", "schedule[0]: 'set' needs 'to'"),
        ('over = "20min"', 'for = "20min"', "'for' does not go with 'set'"),
        ('fault = "bad"', "", "schedule[1]: give either"),
        ('"bad"', '"froze"', "did you mean 'frozen'?"),
        ('"bad"', '"ignore-writes"', "needs a writable tag"),
        ('"bad"', '"bad"\nsize = 1', "'bad' has no size; remove it"),
        ('"XA"', '"XAA"', "schedule[1]: unknown tag 'XAA'"),
        ('"bad"\ntag = "XA"', '"nan"\ntag = "Tripped"', "needs a Double tag"),
        ('"bad"\ntag = "XA"', '"bias"\ntag = "Cost"', "a finite size"),
        ("in °C", "x" * 1_000_000, "larger than the limit"),
        ("in °C", "\0", "not a text file"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named_with_its_file(path, old, new, message):
    path.write_text(RUN.replace(old, new))
    with pytest.raises(BadInput, match=f"^{re.escape(str(path))}: .*{re.escape(message)}"):
        load_run(path).build()


def test_a_missing_file(path):
    with pytest.raises(BadInput, match="cannot be read"):
        load_run(path)


def test_the_example_in_the_manual_runs(path):
    manual = (ROOT / "docs" / "simulator.md").read_text()
    path.write_text(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1])
    run = load_run(path)
    dcs = run.build()
    dcs.advance(run.duration)
    assert len(dcs.events) == len(run.schedule)
    assert not any("refused" in event.text for event in dcs.events)
