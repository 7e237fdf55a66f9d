"""The schema of an agent file, and the checks that span its tables."""

from collections.abc import Hashable, Iterator
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from selfopt.control.trial import TrialSettings
from selfopt.files.quantities import Duration, Flag, Number, RelativePath
from selfopt.files.schema import Format, Section, suggestion
from selfopt.host.console import ConsoleSettings
from selfopt.host.laws import LawSettings
from selfopt.host.plant_settings import PlantSettings, check_node_id

MAX_MEASUREMENTS = 5000
MAX_SETPOINTS = 200
_WRITTEN_HANDSHAKE = ("heartbeat", "active", "owner", "standby_heartbeat")


class JournalSettings(Section):
    path: RelativePath
    keep: Duration = 90 * 86400.0
    max_megabytes: Annotated[Number, Field(ge=1)] = 1000.0
    survive_power_loss: Flag = False


def split_address(listen: str) -> tuple[str, int]:
    host, _, port = listen.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) <= 65535):
        raise ValueError(f'write a host and port such as "127.0.0.1:9464", not {listen!r}')
    return host.strip("[]") or "127.0.0.1", int(port)


def _check_address(listen: str) -> str:
    split_address(listen)
    return listen


class MonitoringSettings(Section):
    listen: Annotated[str, AfterValidator(_check_address)] = "127.0.0.1:9464"


class Strategy(LawSettings):
    """All that decides what the agent does. It holds no secret, so the journal keeps a copy."""

    trial: TrialSettings | None = None

    def named_nodes(self) -> Iterator[tuple[str, str]]:
        """Every node that the agent reads, with the key that names it."""
        for key in ("clock", "cost"):
            if node := getattr(self.cycle, key):
                yield f"cycle.{key}", node
        for key in ("enable", *_WRITTEN_HANDSHAKE, "scan_counter", "advisory"):
            if node := getattr(self.handshake, key):
                yield f"handshake.{key}", node
        for name, measurement in self.measurements.items():
            yield f"measurements.{name}.node", measurement.node
            for key in ("quality", "in_service"):
                if node := getattr(measurement, key):
                    yield f"measurements.{name}.{key}", node
        for name, price in self.prices.items():
            if price.node:
                yield f"prices.{name}.node", price.node
        for name, setpoint in self.setpoints.items():
            for key, node in setpoint.nodes().items():
                yield f"setpoints.{name}.{key}", node

    def written_nodes(self) -> dict[str, str]:
        """The only nodes that an active agent writes, by key, besides those of the console."""
        written = {f"setpoints.{name}.node": tag.node for name, tag in self.setpoints.items()}
        for key in _WRITTEN_HANDSHAKE:
            if node := getattr(self.handshake, key):
                written[f"handshake.{key}"] = node
        return written

    @model_validator(mode="before")
    @classmethod
    def _check_size(cls, data: Any) -> Any:
        for key, most in (("measurements", MAX_MEASUREMENTS), ("setpoints", MAX_SETPOINTS)):
            tags = data.get(key) if isinstance(data, dict) else None
            if isinstance(tags, dict) and len(tags) > most:
                raise ValueError(
                    f"{key}: {len(tags)} is past the limit of {most}; use one agent per plant unit"
                )
        return data

    @model_validator(mode="after")
    def _check_watch(self) -> Self:
        if not self.cycle.clock and self.watch < 2 * self.cycle.period:
            raise ValueError("handshake.watch: under two periods, it could miss another agent")
        return self

    @model_validator(mode="after")
    def _check_guards(self) -> Self:
        for name, guard in self.guards.items():
            if guard.measurement not in self.measurements:
                raise ValueError(
                    f"guards.{name}.measurement: there is no measurement {guard.measurement!r}: "
                    + suggestion(guard.measurement, self.measurements)
                )
            for setpoint in guard.setpoints:
                if setpoint not in self.setpoints:
                    raise ValueError(
                        f"guards.{name}: there is no setpoint {setpoint!r}: "
                        + suggestion(setpoint, self.setpoints)
                    )
        return self


class AgentFile(Strategy):
    format: Format
    plant: PlantSettings
    journal: JournalSettings
    monitoring: MonitoringSettings | None = None
    console: ConsoleSettings = Field(default_factory=ConsoleSettings)
    # Its rows are among the measurements and setpoints by now.
    tag_list: RelativePath | None = None

    @model_validator(mode="after")
    def _check_console(self) -> Self:
        for name in self.console.setpoints:
            if name not in self.setpoints:
                raise ValueError(
                    f"console.setpoints.{name}: there is no such setpoint: "
                    + suggestion(name, self.setpoints)
                )
        return self

    @model_validator(mode="after")
    def _check_nodes(self) -> Self:
        users: dict[Hashable, list[str]] = {}
        console = self.console.nodes()
        for key, node in (*self.named_nodes(), *console.items()):
            try:
                check_node_id(node)
                users.setdefault(self.plant.canonical(node), []).append(key)
            except ValueError as error:
                raise ValueError(f"{key}: {error}") from error
        for key, node in (self.written_nodes() | console).items():
            for other in users[self.plant.canonical(node)]:
                if other != key and not _may_share(key, other):
                    raise ValueError(
                        f"{key} and {other} name the same node, {node!r}; "
                        "a node that the agent writes must serve one purpose"
                    )
        return self


def _may_share(written: str, other: str) -> bool:
    """A setpoint may also be a measurement, or its own working setpoint."""
    return written.startswith("setpoints.") and (
        other.startswith("measurements.") or other == written.removesuffix("node") + "working"
    )
