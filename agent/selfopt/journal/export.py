"""The journal as tables of plain values, for CSV."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime

from pydantic import BaseModel

from selfopt.control.settings import MeasurementSettings, PriceSettings
from selfopt.journal.reader import JournalReader
from selfopt.journal.schema import Detail

Table = tuple[list[str], Iterable[Sequence[object]]]
# Replay knows an exported table of cycles by these.
FIRST_CYCLE_COLUMNS = ("utc", "cycle", "time", "mode")


class _Tags(BaseModel, defer_build=True):
    """No more of a recorded strategy than an export needs, so that any old one will do."""

    measurements: dict[str, MeasurementSettings]
    setpoints: dict[str, object]
    trial: object = None
    prices: dict[str, PriceSettings] = {}


def _utc(wall: float) -> str:
    return datetime.fromtimestamp(wall, UTC).isoformat(timespec="milliseconds")


def cycles_table(journal: JournalReader) -> Table:
    """A row per cycle, with the columns of every configuration that the journal has seen."""
    tags = {span.id: _Tags.model_validate_json(span.strategy_json) for span in journal.spans()}
    measurements = dict.fromkeys(name for known in tags.values() for name in known.measurements)
    setpoints = dict.fromkeys(name for known in tags.values() for name in known.setpoints)
    header = [*FIRST_CYCLE_COLUMNS, "reason", "fallback", "region", "cost"]
    header += [column for name in measurements for column in (name, f"{name} quality")]
    prices = dict.fromkeys(name for known in tags.values() for name in known.prices)
    header += [name + part for name in prices for part in ("", " quality", " used")]
    parts = ("setpoint", "c", "advice", "write", "result")
    header += [f"{name} {part}" for name in setpoints for part in parts]
    header += ["configuration_hash", "design_hash"]
    # Only a journal that has run a trial gets these, and they come last.
    if tried := any(known.trial is not None for known in tags.values()):
        header += ["trial_block", "trial_optimiser"]

    def rows() -> Iterator[list[object]]:
        writes = journal.writes()
        write = next(writes, None)
        for cycle in journal.cycles():
            results = {}
            while write is not None and write.cycle <= cycle.id:
                results[write.setpoint] = write.result
                write = next(writes, None)
            detail, values = cycle.detail, cycle.values()
            row: list[object] = [_utc(cycle.wall), cycle.id, cycle.time, cycle.mode, cycle.reason]
            row += [detail.get("fallback"), detail.get("region"), detail.get("cost")]
            for name in measurements:
                tag = tags[cycle.span.id].measurements.get(name)
                value = values.get(tag.node) if tag else None
                quality = None if value is None else detail.get("bad", {}).get(name, "good")
                row += [value if value is not None and math.isfinite(value) else None, quality]
            for name in prices:
                row += _price_cells(name, tags[cycle.span.id].prices.get(name), values, detail)
            moves, advice = detail.get("moves"), detail.get("advice")
            by_setpoint = (detail.get("setpoints"), detail.get("c"), advice, moves)
            for name in setpoints:
                row += [part.get(name) if part else None for part in by_setpoint]
                row.append(results.get(name))
            row += [cycle.span.configuration_hash, cycle.span.design_hash]
            if tried and (block := cycle.trial) and not block.over:
                row += [block.number + 1, "on" if block.on else "off"]
            elif tried:
                row += [None, None]
            yield row

    return header, rows()


def _price_cells(
    name: str, source: PriceSettings | None, values: Mapping[str, float], detail: Detail
) -> list[object]:
    """The price as given, its quality, and the price that was used."""
    if source is None or (used := detail.get("prices", {}).get(name)) is None:
        return [None, None, None]
    given = values.get(source.node) if source.node else source.value
    quality = "bad" if name in detail.get("bad_prices", {}) else "good"
    return [given if given is not None and math.isfinite(given) else None, quality, used]


def writes_table(journal: JournalReader) -> Table:
    header = ["utc", "cycle", "time", "node", "setpoint", "previous", "value", "cause"]
    rows = ((_utc(write.wall), write.cycle, *write[2:]) for write in journal.writes())
    return [*header, "result", "detail"], rows


def events_table(journal: JournalReader) -> Table:
    rows = (
        (_utc(event.wall), event.kind, "alarm" if event.alarm else "info", event.text)
        for event in journal.events()
    )
    return ["utc", "kind", "level", "text"], rows


TABLES: dict[str, Callable[[JournalReader], Table]] = {
    "cycles": cycles_table,
    "writes": writes_table,
    "events": events_table,
}
