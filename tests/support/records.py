"""Plant records with a known schedule."""

import csv
from datetime import datetime, timedelta

import numpy as np

from selfopt_sim.plants import create_plant


def write_record(path, period, columns):
    """A wide CSV, with a status word for NaN."""
    start = datetime(2024, 3, 13, 6)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["Time", *columns])
        for row, values in enumerate(np.column_stack(list(columns.values())).tolist()):
            cells = ["I/O Timeout" if np.isnan(value) else f"{value:.8g}" for value in values]
            writer.writerow([(start + timedelta(seconds=row * period)).isoformat(), *cells])
    return path


def tennessee_eastman_record(path, spells, seed, period=360):
    """Runs the noisy plant from its optimum. Each spell is (hours, changes at its start)."""
    plant = create_plant("tep", "ricker", "optimum", seed, {})
    given = ["ReactorTemperature", "FeedA", "FeedC", "Production", "ProductG", "ReactorPressure"]
    given += ["IDV1", "IDV2"]
    rows = []
    for hours, changes in spells:
        for name, value in changes.items():
            # Operators ramp these; a step would trip the plant.
            plant.set(name, value, 36000 if name in given[3:6] else 0)
        for _ in range(round(hours * 3600 / period)):
            rows.append({name: plant.get(name) for name in given})
            rows[-1] |= {"Cost": plant.cost, **plant.values()}
            plant.advance(period)
    assert not plant.tripped
    return write_record(path, period, {name: [row[name] for row in rows] for name in rows[0]})
