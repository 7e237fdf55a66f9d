"""One random table, written in a random form, reads back the same."""

import csv
import io
import random
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from selfopt.errors import BadInput
from selfopt.history import read_history, read_table, summarise
from tests.support.history_files import read, save_workbook

NAMES = ["TI101.PV", "FIC1601/PID1/PV.CV", "NA", "007", "Débit, sortie", "a;b", 'pipe 2"', "T [°C]"]
WORDS = ["I/O Timeout", "[-11059] No Good Data For Calculation", "#VALUE!", "", "Bad", "NULL"]
TIME_SPELLINGS = [
    datetime.isoformat,
    *(
        lambda time, pattern=pattern: time.strftime(pattern)
        for pattern in ("%d-%b-%y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H:%M:%S.%f")
    ),
    lambda time: str(round((time - datetime(1970, 1, 1)).total_seconds() * 1000)),
    lambda time: f"{(time - datetime(1899, 12, 30)) / timedelta(days=1):.8f}",
]


def random_table(rng):
    tags = rng.sample(NAMES, rng.randint(1, 5))
    start = datetime(rng.randint(2001, 2035), rng.randint(5, 9), rng.randint(13, 27), 23, 50)
    times = [
        start + timedelta(seconds=s) for s in sorted(rng.sample(range(4000), rng.randint(3, 30)))
    ]
    rows = [
        [
            rng.choice(WORDS) if rng.random() < 0.1 else rng.randint(-999999, 999999) / 100
            for _ in tags
        ]
        for _ in times
    ]
    return tags, times, rows


def laid_out(rng, tags, times, rows):
    samples = list(zip(times, rows, strict=True))
    samples += rng.sample(samples, rng.randint(0, 2))
    rng.shuffle(samples)
    layout = rng.choice(["wide", "long", "pairs", "status"])
    if layout == "long":
        body = [[tag, t, row[i]] for i, tag in enumerate(tags) for t, row in samples]
        return [["TagName", "DateTime", "Value"], *body]
    if layout == "pairs":
        body = [[cell for value in row for cell in (t, value)] for t, row in samples]
        return [[cell for tag in tags for cell in ("Timestamp", tag)], *body]
    if layout == "status":
        body = [[t, *(cell for value in row for cell in (value, 192))] for t, row in samples]
        return [["Time", *(cell for tag in tags for cell in (tag, "Quality"))], *body]
    extra = [["", *(["A long description"] * len(tags))], ["", *(["kg/h"] * len(tags))], []]
    return [["t_stamp", *tags], *extra[rng.randint(0, 3) :], *([t, *row] for t, row in samples)]


def as_text(rng, grid):
    spell_time = rng.choice(TIME_SPELLINGS)
    number_form = rng.choice(["{:.2f}", "{:,.2f}", "{:.8e}"])
    marks = rng.choice([{}, str.maketrans(".,", ",.")])

    def spelled(cell):
        if isinstance(cell, datetime):
            return spell_time(cell)
        return number_form.format(cell).translate(marks) if isinstance(cell, float) else cell

    text = io.StringIO()
    csv.writer(
        text,
        delimiter=rng.choice(",;\t|"),
        lineterminator=rng.choice(["\n", "\r\n", "\r"]),
        quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ).writerows([map(spelled, row) for row in grid])
    return text.getvalue().encode(
        rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
    )


@pytest.mark.parametrize("seed", range(250))
def test_any_form_reads_back(tmp_path, seed):
    rng = random.Random(seed)
    tags, times, rows = random_table(rng)
    grid = laid_out(rng, tags, times, rows)
    titles = rng.choice([[], [["Historian export"], ["Time zone: plant time"], []]])
    expected = np.array([[np.nan if isinstance(v, str) else v for v in row] for row in rows])
    if seed % 10 == 0:
        history = read_history(save_workbook(tmp_path / "a.xlsx", Data=titles + grid))
    elif seed % 10 == 1:
        columns = {"time": times} | dict(zip(tags, expected.T, strict=True))
        pq.write_table(pa.table(columns), tmp_path / "a.parquet", row_group_size=7)
        history = read_history(tmp_path / "a.parquet")
    else:
        history = read(tmp_path, as_text(rng, titles + grid))
    assert history.tags == tuple(tags)
    assert history.times.tolist() == times
    np.testing.assert_array_equal(history.values, expected)
    assert [s.missing for s in summarise(history).values()] == np.isnan(expected).sum(0).tolist()


@pytest.mark.filterwarnings("error")
def test_damaged_files_are_read_or_refused_but_never_crash(tmp_path):
    outcomes = set()
    for seed in range(200):
        rng = random.Random(seed)
        content = bytearray(as_text(rng, laid_out(rng, *random_table(rng))))
        for _ in range(rng.randint(1, 6)):
            place = rng.randrange(min(len(content), rng.choice([60, 9999])) + 1)
            patch = rng.choice([b"", b'"', b"\n", b",", b";", b"9" * 30, b"e999", b"\xff", b"#"])
            content[place : place + rng.choice([0, 1, 9, 9999])] = patch
        (path := tmp_path / "damaged.csv").write_bytes(content)
        for use in (read_table, lambda path: summarise(read_history(path))):
            try:
                use(path)
                outcomes.add("read")
            except BadInput as error:
                assert str(path) in str(error)
                outcomes.add("refused")
    assert outcomes == {"read", "refused"}
