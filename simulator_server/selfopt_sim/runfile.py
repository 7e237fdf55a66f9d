"""Run files: a plant, how long to run it, and what the operator and the faults do meanwhile."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from selfopt_sim.dcs import Change, Dcs
from selfopt_sim.errors import BadInput
from selfopt_sim.faults import KINDS, Fault
from selfopt_sim.plants import create_plant, names_a_study, plant_name
from selfopt_sim.text import seconds_in, unknown
from selfopt_sim.toml_file import MAX_PROBLEMS_SHOWN, load_toml


def _span_of_time(duration: object) -> float:
    if (seconds := seconds_in(duration)) == 0:
        raise ValueError("must be longer than zero")
    return seconds


Seconds = Annotated[float, BeforeValidator(seconds_in)]
Span = Annotated[float, BeforeValidator(_span_of_time)]
Finite = Annotated[float, Field(strict=True, allow_inf_nan=False)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            raise ValueError("should be a table of keys and values")
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        strays = [key for key in table if key not in keys][:MAX_PROBLEMS_SHOWN]
        if strays:
            raise ValueError("; ".join(str(unknown("key", key, keys)) for key in strays))
        return table


class PlantSettings(_Table):
    name: str
    layer: str | None = None
    start: str | None = None
    seed: Annotated[int, Field(strict=True, ge=0)] = 0
    options: dict[str, Finite] = Field(default_factory=dict)

    @field_validator("name")
    @classmethod
    def _known_plant(cls, name: str, info: ValidationInfo) -> str:
        if names_a_study(name):
            return str(Path((info.context or {}).get("folder", ""), name))
        return plant_name(name)


class Settle(_Table):
    """After the run, setpoints are held for `hold`; the cost is then averaged over `average`."""

    hold: Seconds
    average: Span


class Entry(_Table):
    """One [[schedule]] table: a change by the operator, or a fault."""

    at: Seconds
    set: str | None = None
    to: bool | float | None = None
    over: Seconds = 0.0
    fault: str | None = None
    tag: str | None = None
    size: Finite | None = None
    lasts: Span | None = Field(default=None, alias="for")
    other: str | None = Field(default=None, alias="with")
    every: Span | None = None

    @field_validator("to", mode="before")
    @classmethod
    def _number_or_flag(cls, to: object) -> float | bool:
        if not isinstance(to, int | float) or not abs(to) < 1e300:
            raise ValueError("should be a finite number, true or false")
        return to if isinstance(to, bool) else float(to)

    @model_validator(mode="after")
    def _one_action(self) -> Self:
        if (self.set is None) == (self.fault is None):
            raise ValueError("give either 'set' with 'to', or 'fault' with 'tag'")
        if self.fault is not None and self.fault not in KINDS:
            raise unknown("fault", self.fault, KINDS)
        fields = type(self).model_fields
        given = {fields[key].alias or key for key in self.model_fields_set} - {"at"}
        action, needed, *optional = (
            ("fault", "tag", "size", "for", "with", "every")
            if self.fault
            else ("set", "to", "over")
        )
        if needed not in given:
            raise ValueError(f"{action!r} needs {needed!r}; add it")
        if extra := given - {action, needed, *optional}:
            raise ValueError(f"{min(extra)!r} does not go with {action!r}; remove it")
        return self

    @property
    def action(self) -> Change | Fault:
        if self.fault is not None:
            return Fault(self.fault, self.tag or "", self.size, self.lasts, self.other, self.every)
        assert self.set is not None and self.to is not None
        return Change(self.set, self.to, self.over)


class RunFile(_Table):
    """The contents of a run file. Durations are plant seconds."""

    format: int
    duration: Span
    agent: Path | None = None
    plant: PlantSettings
    settle: Settle | None = None
    schedule: list[Entry] = Field(default_factory=list)
    _source: str = PrivateAttr("run")

    @field_validator("format", mode="before")
    @classmethod
    def _format_1(cls, version: object) -> int:
        if repr(version) != "1":
            raise ValueError(f"this selfopt reads format 1, not {version!r}; correct it or upgrade")
        return 1

    @field_validator("agent", mode="before")
    @classmethod
    def _beside_this_file(cls, path: object, info: ValidationInfo) -> Path:
        if not isinstance(path, str | Path) or not str(path).strip() or "\0" in str(path):
            raise ValueError('should be the path of an agent file, such as "agent.toml"')
        return Path((info.context or {}).get("folder", ""), path)

    def build(
        self,
        seed: int | None = None,
        watchdog: float | None = None,
        *,
        clock: Callable[[], float] | None = None,
        lockstep: float | None = None,
    ) -> Dcs:
        """A fresh plant behind a DCS that plays the schedule. See `Dcs` for the arguments."""
        settings = self.plant
        seed = settings.seed if seed is None else seed
        try:
            plant = create_plant(
                settings.name, settings.layer, settings.start, seed, settings.options
            )
        except BadInput as error:
            raise BadInput(f"{self._source}: plant: {error}") from None
        schedule = [(entry.at, entry.action) for entry in self.schedule]
        try:
            return Dcs(plant, schedule, watchdog, clock=clock, lockstep=lockstep, seed=seed)
        except BadInput as error:
            raise BadInput(f"{self._source}: {error}") from None


def load_run(path: Path | str) -> RunFile:
    """Read and check a run file. Names that depend on the plant are checked by `RunFile.build`.

    Parameters
    ----------
    path : path
        The run file.

    Returns
    -------
    RunFile
        Its `build(seed)` gives a simulated DCS, with `advance`, `read`, `write` and `events`.

    Examples
    --------
    In a folder made by `selfopt init DIR --case starter`:

    >>> from selfopt_sim.runfile import load_run
    >>> dcs = load_run("run.toml").build(seed=2)
    >>> dcs.advance(600)
    >>> dcs.write("Split.SP", 99)
    'BadOutOfRange'
    """
    path = Path(path)
    run = load_toml(path, RunFile)
    run._source = str(path)
    return run
