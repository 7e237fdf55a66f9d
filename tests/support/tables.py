"""Filling in a plan of runs, as a user's simulator would."""

import csv
from contextlib import suppress


def read_rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def write_rows(path, rows):
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def fill_plan(path, model):
    """A run in which the model raises stays blank."""
    rows = read_rows(path)
    for row in rows:
        with suppress(Exception):
            outputs = model({name: float(text) for name, text in row.items() if text})
            row.update({name: outputs[name] for name, text in row.items() if not text})
    write_rows(path, rows)
    return rows
