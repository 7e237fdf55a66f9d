"""Our own parsers give a result or a refusal, whatever they are fed. Seeded and bounded."""

import contextlib
import random
import zipfile
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from pydantic import TypeAdapter, ValidationError

from selfopt.control.laws.isope.expression import parse_expression
from selfopt.control.tags import Node
from selfopt.errors import BadInput
from selfopt.files.quantities import parse_duration, parse_rate
from selfopt.files.schema import parse_toml
from selfopt.history import ReadOptions, read_history, read_table, steady_periods, summarise
from selfopt.host.node_ids import format_node_id, parse_node_id
from selfopt_sim.errors import BadInput as SimulatorBadInput
from selfopt_sim.text import seconds_in
from tests.support.history_files import save_workbook

pytestmark = [pytest.mark.slow, pytest.mark.timeout(300), pytest.mark.filterwarnings("error")]

FILES = Path(__file__).parent / "files"
SCRAPS = [
    *"0199.,:;-+/ eE\t\"'#%()[]=*\\\n",
    *("", "00", "1e308", "1e999", "9" * 25, "٣", "１", "²", "\xa0", "\0", "é", "ß", "İ", "nan"),
]
TIMES = [
    *("2024-03-14 10:0{}:00", "14.03.24 10.0{}.00", "3/14/2024 1:0{} PM", "2024031410{}500"),
    *("Thu Mar 14 10:0{}:00 CET 2024", "2024. 3. 14. 오후 1:0{}", "45365.{}", "171041040{}"),
    *("2024-10-27 02:3{} Europe/Oslo", "0002-01-01T00:0{}+14:00", "9998-12-31 23:5{} CST", "1:0{}"),
]
NUMBERS = ["1.5", "1,234", "1.234,5", "(5)", "5-", "61.5%", "1.2 kW", "950 W", "1D+3", "On", "Bad"]
HEADS = [
    *("Time", "Date", "Time (h)", "_time", "table", "Tag", "_field", "Site", "Value", "Unit", "T"),
    *("F", "Status", "Quality", "T.Quality", "Confidence", "Good", "Validity", ""),
]
OPTIONS = [
    *({}, {}, {}, {"timezone": "Europe/Oslo"}, {"duplicates": "mean"}, {"skip_bad_times": True}),
    *({"time_format": "%a %b %d %H:%M:%S %Z %Y"}, {"time_format": "s"}, {"period": "1min"}),
    *({"interpolation": "linear"}, {"interpolation": "hold", "max_gap": "1s"}, {"tags": ["T"]}),
    *({"quality_columns": ["2"], "good_quality": [1]}, {"tag_column": "2,3"}, {"header_row": 2}),
]


def mangled(rng, text, most=3):
    for _ in range(rng.randint(0, most)):
        place = rng.randint(0, len(text))
        scrap = rng.choice(SCRAPS) * rng.choice([1, 1, 1, 1, 2, 3000])
        text = text[:place] + scrap + text[place + rng.choice([0, 1, 1, 4]) :]
    return text


def with_times(rng):
    form = mangled(rng, rng.choice(TIMES).replace("{}", "@"), 1)
    cells = [mangled(rng, form.replace("@", str(n)), rng.random() < 0.15) for n in range(8)]
    return "Time|T\n" + "".join(f"{cell}|{n}\n" for n, cell in enumerate(cells))


def with_numbers(rng):
    cells = [mangled(rng, rng.choice(NUMBERS), 1) for _ in range(12)]
    minutes = sorted(rng.sample(range(60), 12))
    return "Time|T\n" + "".join(
        f"2024-03-14 10:{n:02}|{c}\n" for n, c in zip(minutes, cells, strict=True)
    )


def with_a_layout(rng):
    heads = [rng.choice(HEADS[:4]), *rng.choices(HEADS, k=rng.randint(1, 5))]
    kinds = [
        TIMES[:1],
        *rng.choices([TIMES[:2], NUMBERS[:1], ["a", "b"], ["0", "1", "192", ""]], k=5),
    ]
    rows = [[rng.choice(kind).format(n) for kind in kinds[: len(heads)]] for n in range(9)]
    return "".join("|".join(row) + "\n" for row in [heads, *rows[: rng.randint(0, 9)]])


def with_a_vendor_s_form(rng):
    paths = sorted(path for path in FILES.iterdir() if path.suffix in (".csv", ".lvm"))
    lines = rng.choice(paths).read_text(encoding="utf-8").split("\n")[:60]
    lines = [mangled(rng, line, rng.random() < 0.1) for line in lines if rng.random() > 0.05]
    return "\n".join(lines)


def read_or_refuse(path, rng):
    options = ReadOptions(**rng.choice(OPTIONS))
    if rng.random() < 0.2:
        with contextlib.suppress(BadInput):
            read_table(path, options)
    try:
        history = read_history(path, options)
    except BadInput:
        return False
    assert (np.diff(history.times) > np.timedelta64(0)).all()
    assert not np.isinf(history.values).any()
    assert history.start.isoformat() and set(summarise(history)) == set(history.tags)
    if rng.random() < 0.2 and np.nanmax(np.abs(history.values), initial=0) < 1e100:
        with contextlib.suppress(BadInput):
            steady_periods(history)
    return True


@pytest.mark.parametrize("make", [with_times, with_numbers, with_a_layout, with_a_vendor_s_form])
def test_files_of_text(tmp_path, make):
    outcomes = []
    for seed in range(250):
        rng = random.Random(seed)
        (tmp_path / f"{seed}.csv").write_text(make(rng), encoding="utf-8")
        outcomes.append(read_or_refuse(tmp_path / f"{seed}.csv", rng))
    assert 0.1 < np.mean(outcomes) < 0.95


def test_workbooks(tmp_path):
    rows = [["time", "T"], *([datetime(2024, 3, 14, 10, n), n or "#N/A"] for n in range(5))]
    with zipfile.ZipFile(save_workbook(tmp_path / "a.xlsx", Data=rows)) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    outcomes = set()
    for seed in range(100):
        rng, sheet = random.Random(seed), "xl/worksheets/sheet1.xml"
        with zipfile.ZipFile(tmp_path / f"{seed}.xlsx", "w") as archive:
            for name, text in (parts | {sheet: mangled(rng, parts[sheet])}).items():
                archive.writestr(name, text)
        outcomes.add(read_or_refuse(tmp_path / f"{seed}.xlsx", rng))
    assert outcomes == {True, False}


def node_id(text):
    name = parse_node_id(text, "urn:a")
    assert parse_node_id(format_node_id(name, "urn:a"), "urn:a") == name


def expression(text):
    found = parse_expression(text, ["a", "FI.PV", "1-b"])
    with np.errstate(all="ignore"):
        found.evaluate(dict.fromkeys(found.names, np.float64(2)))


NODE_IDS = ["s=A.B", "i=2258", "nsu=urn:x%3B;b=QUJD", "g=09087e75-8e5e-499b-954f-f2a9603db28a"]


# These are validators of a file's keys, whose ValueError the loader turns into BadInput.
@pytest.mark.parametrize(
    ("parse", "samples", "refusal"),
    [
        (parse_duration, ["200ms", "1.5e1 h", ".5d"], ValueError),
        (parse_rate, ["0.5/s", "2e1 / min"], ValueError),
        (seconds_in, ["200ms", "1.5e1 h"], SimulatorBadInput),
        (node_id, NODE_IDS, ValueError),
        (
            TypeAdapter(Node).validate_python,
            [*NODE_IDS, "bit=3;s=A", 'is=["A"];s=B'],
            ValidationError,
        ),
        (expression, ["2 * a ** 2 - FI.PV", "max(a, '1-b') / sqrt(abs(-a))"], ValueError),
        (lambda text: parse_toml(text, Path()), ['a.b = "c"\n[d]\ne = """f"""'], BadInput),
    ],
    ids=["duration", "rate", "simulator's duration", "node id", "tag", "cost", "TOML"],
)
def test_values_of_keys(parse, samples, refusal):
    rng, outcomes = random.Random(0), set()
    for _ in range(2000):
        try:
            parse(mangled(rng, rng.choice(samples)))
            outcomes.add("result")
        except refusal:
            outcomes.add("refusal")
    assert len(outcomes) == 2
