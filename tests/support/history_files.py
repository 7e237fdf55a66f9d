"""Small data files for the reader's tests."""

import numpy as np
import openpyxl

from selfopt.history import History, ReadOptions, read_history

CLEAN = """time,TI101,FI102
2024-03-13 10:00:00,20.5,1200.25
2024-03-13 10:01:00,21.5,1300.5
2024-03-13 10:02:00,-22.25,1400.75
"""
CLEAN_VALUES = [[20.5, 1200.25], [21.5, 1300.5], [-22.25, 1400.75]]


def read(folder, content, **options):
    path = folder / "export.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_history(path, ReadOptions(**options))


def assert_clean(history, tags=("TI101", "FI102")):
    assert history.tags == tags
    assert history.values.tolist() == CLEAN_VALUES
    shown = [history.time_at(row).isoformat()[:19] for row in range(3)]
    assert shown == [f"2024-03-13T10:0{minute}:00" for minute in range(3)]


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def history_of(seconds, **columns):
    return History(
        tags=tuple(columns),
        values=np.column_stack(list(columns.values())).astype(float),
        times=np.round(np.asarray(seconds) * 1e6).astype(np.int64).astype("datetime64[us]"),
    )
