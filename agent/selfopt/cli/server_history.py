"""The part of `selfopt history` that reads from an agent file's server."""

import asyncio
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from pydantic import BaseModel, NonNegativeInt

from selfopt.cli.output import progress_bars
from selfopt.control.tags import Node, with_defaults
from selfopt.errors import BadInput
from selfopt.files.quantities import parse_duration
from selfopt.files.schema import suggestion, validate
from selfopt.history.options import ReadOptions, flag_of
from selfopt.history.record import History
from selfopt.host.plant_settings import PlantSettings
from selfopt.host.tag_list import load_agent_tables
from selfopt.runtime.opcua.history import read_server_history


class _Tag(BaseModel):
    node: Node
    working: Node | None = None
    index: NonNegativeInt | None = None
    field: str | None = None
    scale: float = 1.0
    offset: float = 0.0


class _AgentTags(BaseModel):
    """Only this much of an agent file, so that history can be read before there is a design."""

    plant: PlantSettings
    measurements: dict[str, _Tag] = {}
    setpoints: dict[str, _Tag] = {}


def fetch_history(
    path: Path, reading: ReadOptions, last: str | None, end: str | None, chosen: list[str]
) -> History:
    if idle := sorted(
        reading.model_fields_set - {"start", "timezone", "tags", "interpolation", "max_gap"}
    ):
        raise BadInput(f"{flag_of(idle[0])} is for files, not servers. Leave it out.")
    agent = validate(load_agent_tables(path), _AgentTags, path)
    nodes = dict(map(_tag_and_node, chosen)) or {
        name: with_defaults(tag.working or tag.node, dict(tag))
        for name, tag in (agent.setpoints | agent.measurements).items()
    }
    for tag in reading.tags:
        if tag not in nodes:
            raise BadInput(f"--tag: {path} has no {tag!r}: {suggestion(tag, nodes)}")
    nodes = {tag: nodes[tag] for tag in reading.tags or nodes}
    span = _span(reading, last, end)
    between = ReadOptions().model_copy(
        update={"interpolation": reading.interpolation, "max_gap": reading.max_gap}
    )
    with progress_bars() as progress:
        return asyncio.run(read_server_history(agent.plant, nodes, *span, progress, between))


def _tag_and_node(text: str) -> tuple[str, str]:
    tag, _, node = text.partition("=")
    if not tag or "=" not in node:
        raise BadInput(f"--node: write a name and a node id, as in T=s=TI101.PV, not {text!r}")
    return tag, node


def _span(reading: ReadOptions, last: str | None, end: str | None) -> tuple[datetime, datetime]:
    def zoned(moment: datetime) -> datetime:
        if moment.tzinfo is None and reading.timezone is None:
            raise ValueError(f"{moment} has no offset; add one, such as Z, or give --timezone")
        return moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(reading.timezone or ""))

    try:
        stop = (zoned(datetime.fromisoformat(end)) if end else datetime.now(UTC)).astimezone(UTC)
        if last is not None and reading.start is None:
            return stop - timedelta(seconds=parse_duration(last)), stop
        if last is None and reading.start is not None:
            return zoned(reading.start).astimezone(UTC), stop
    except (ValueError, OverflowError) as error:
        raise BadInput(f"--start, --last or --end: {error}") from error
    raise BadInput("say how much history to read, with either --last 8h or --start TIME.")
