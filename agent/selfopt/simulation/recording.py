"""A simulated run as a historian would have recorded it."""

from datetime import timedelta
from pathlib import Path

from selfopt.history.export import write_csv
from selfopt.simulation.journals import START
from selfopt_sim.dcs import Dcs


class Recorder:
    """An observer for `simulate`. It keeps the cost, measurements, setpoints and disturbances."""

    def __init__(self) -> None:
        self._columns: dict[str, str] = {}
        self._rows: list[list[object]] = []

    def __call__(self, dcs: Dcs) -> None:
        plant = dcs.plant
        if not self._columns:
            self._columns = {
                tag.name: tag.name for tag in (*plant.measurements, *plant.disturbances)
            }
            self._columns |= {loop.name: f"{loop.name}.SP" for loop in plant.loops} | {
                "Cost": "Cost"
            }
        values = [status or value for value, status in dcs.read(self._columns.values())]
        self._rows.append([START + timedelta(seconds=round(plant.time, 3)), *values])

    def save(self, path: Path) -> None:
        write_csv(path, ["Time", *self._columns], self._rows)
