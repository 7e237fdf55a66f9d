"""Reading a year of one-minute data for 50 tags, beside plain pandas.read_csv and calamine."""

import io
import json
import subprocess
import sys
import tempfile
import time
import zipfile
from datetime import datetime
from pathlib import Path

from benchmarks.measuring import verdict

TAGS = [f"TI{100 + n}.PV" for n in range(50)]
YEAR = 525_600
TARGET_SECONDS, TARGET_MB = 30, 1200
TARGET_WORKBOOK_RATIO = 2

# Each reading runs in a new process, whose peak memory is then its own.
CHILD = """
import json, re, resource, sys, time
path, reader = sys.argv[1:]
if reader in ("pandas", "told"):
    import pandas
else:
    class NoPandas:  # as the product is installed; Arrow would load it if it could
        def find_spec(name, *_):
            if name == "pandas":
                raise ImportError(name)
    sys.meta_path.insert(0, NoPandas)
from python_calamine import CalamineWorkbook
from selfopt.errors import BadInput
from selfopt.history import read_history
def peak():
    if sys.platform == "linux":  # getrusage would carry over the parent's peak
        return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024e-6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
start = time.process_time()
try:
    if reader == "selfopt":
        shape = read_history(path).values.shape
    elif reader == "calamine":
        shape = len(CalamineWorkbook.from_path(path).get_sheet_by_index(0).to_python()) - 1
    elif reader == "pandas":
        shape = pandas.read_csv(path, index_col=0, parse_dates=True).shape
    else:
        shape = pandas.read_csv(path, index_col=0, parse_dates=True, date_format="%d.%m.%Y %H:%M",
                                sep=";", decimal=",", na_values="I/O Timeout").shape
except BadInput as error:
    shape = str(error).removeprefix(path + ": ")
print(json.dumps([time.process_time() - start, peak(), shape]))
"""


def measure(path: Path, reader: str) -> tuple[float, float, object]:
    """Processor seconds, peak megabytes, and the shape read or the refusal."""
    output = subprocess.check_output([sys.executable, "-c", CHILD, str(path), reader])
    seconds, megabytes, shape = json.loads(output)
    return seconds, megabytes, shape


def write_record(path: Path, rows: int, form: str) -> None:
    import numpy as np

    rng = np.random.default_rng(0)
    # Formatting 26 million numbers would take longer than reading them, so rows are reused.
    pool = [[f"{v:.4f}" for v in row] for row in rng.normal(100, 5, (9973, len(TAGS)))]
    times = (np.datetime64("2023-01-01T00:00") + np.arange(rows)).tolist()
    with path.open("w") as file:
        if form == "long":
            file.write("time,tag,value\n")
            tails = [["", *(f",{t},{v}\n" for t, v in zip(TAGS, row, strict=True))] for row in pool]
            file.writelines(str(t).join(tails[n % len(pool)]) for n, t in enumerate(times))
            return
        separator, pattern = (";", "%d.%m.%Y %H:%M") if form == "untidy" else (",", "%Y-%m-%d %X")
        lines = [separator.join(row) for row in pool]
        if form == "untidy":
            for n in range(0, len(pool), 10):
                pool[n][n // 10 % len(TAGS)] = "I/O Timeout"
            lines = [";".join(row).replace(".", ",") for row in pool]
        file.write(separator.join(["time", *TAGS]) + "\n")
        for n, moment in enumerate(times):
            file.write(f"{moment:{pattern}}{separator}{lines[n % len(lines)]}\n")


def compare(path: Path, rows: int, form: str) -> tuple[float, float]:
    write_record(path, rows, form)
    seconds, megabytes, shape = measure(path, "selfopt")
    assert shape == [rows, len(TAGS)], shape
    peer_seconds, peer_megabytes, _ = measure(path, "told" if form == "untidy" else "pandas")
    print(
        f"{form:6} {rows:7,} minutes, {path.stat().st_size / 1e6:4.0f} MB: "
        f"{seconds:5.1f} s and {megabytes:4.0f} MB; pandas {peer_seconds:4.1f} s and "
        f"{peer_megabytes:4.0f} MB; ratios {seconds / peer_seconds:.1f} and "
        f"{megabytes / peer_megabytes:.1f}; under {TARGET_SECONDS} s and {TARGET_MB} MB: "
        f"{verdict(seconds < TARGET_SECONDS and megabytes < TARGET_MB)}",
        flush=True,
    )
    return seconds, megabytes


def write_workbook(path: Path, rows: int) -> None:
    """openpyxl writes the frame. The sheet is written here, as it would take openpyxl minutes."""
    import numpy as np
    import openpyxl
    from openpyxl.utils import get_column_letter

    book = openpyxl.Workbook()
    book.active.append(["time", *TAGS])
    book.active.append([datetime(2023, 1, 1)])  # makes style 1 a date
    book.save(frame := io.BytesIO())
    pool = [
        '<row r="#"><c r="A#" s="1"><v>@</v></c>'
        + "".join(
            f'<c r="{get_column_letter(n)}#"><v>{v:.4f}</v></c>' for n, v in enumerate(row, start=2)
        )
        + "</row>"
        for row in np.random.default_rng(0).normal(100, 5, (9973, len(TAGS)))
    ]
    with (
        zipfile.ZipFile(frame) as source,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target,
    ):
        for name in set(source.namelist()) - {sheet := "xl/worksheets/sheet1.xml"}:
            target.writestr(name, source.read(name))
        text = source.read(sheet).decode()
        with target.open(sheet, "w") as file:
            file.write(text[: text.index('<row r="2"')].encode())
            for n in range(rows):
                row = pool[n % len(pool)].replace("#", str(n + 2))
                file.write(row.replace("@", repr(44927 + n / 1440)).encode())
            file.write(text[text.index("</sheetData>") :].encode())


def compare_workbook(path: Path, rows: int) -> None:
    write_workbook(path, rows)
    seconds, megabytes, shape = measure(path, "selfopt")
    peer_seconds, peer_megabytes, peer_rows = measure(path, "calamine")
    assert shape == [rows, len(TAGS)] and peer_rows == rows, (shape, peer_rows)
    print(
        f"xlsx   {rows:7,} minutes, {path.stat().st_size / 1e6:4.0f} MB: {seconds:5.1f} s and "
        f"{megabytes:4.0f} MB; calamine {peer_seconds:4.1f} s and {peer_megabytes:4.0f} MB; time "
        f"ratio {seconds / peer_seconds:.2f}, at most {TARGET_WORKBOOK_RATIO}: "
        f"{verdict(seconds <= TARGET_WORKBOOK_RATIO * peer_seconds)}",
        flush=True,
    )


def refusals(folder: Path) -> None:
    text, workbook = folder / "huge.csv", folder / "huge.xlsx"
    with text.open("w") as file:
        file.write(",".join(["time", *TAGS]) + "\n")
        file.writelines(["2023-01-01" + ",1" * len(TAGS) + "\n"] * (7 * YEAR))
    with (
        zipfile.ZipFile(workbook, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/worksheets/sheet1.xml", "w", force_zip64=True) as sheet,
    ):
        sheet.writelines([b"<row/>" * 1_000_000] * 100)
    for path in (text, workbook):
        seconds, _, message = measure(path, "selfopt")
        met = str(message).startswith("too large") and seconds < 5
        print(f"{path.name} in {seconds:.1f} s: {message} Refused in under 5 s: {verdict(met)}")


def main() -> None:
    started = time.monotonic()
    print(
        "Processor time. pandas is told the untidy file's format, and does not pivot the long one."
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.csv"
        tenth, whole = compare(path, YEAR // 10, "clean"), compare(path, YEAR, "clean")
        growth = [large / small for small, large in zip(tenth, whole, strict=True)]
        print(
            f"ten times the data takes {growth[0]:.1f} times as long and {growth[1]:.1f} times the "
            f"memory; at most 12: {verdict(max(growth) <= 12)}"
        )
        compare(path, YEAR, "untidy")
        compare(path, YEAR, "long")
        compare_workbook(path.with_suffix(".xlsx"), YEAR)
        refusals(Path(folder))
    print(f"({time.monotonic() - started:.0f} s in all)")


if __name__ == "__main__":
    main()
