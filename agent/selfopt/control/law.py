"""What a control law is given and what it answers. Modes, guards and limits are not its job."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

from selfopt.core.notices import Notice

# Slow work that must stay out of the cycle. Its answer is plain JSON data, so that the journal can
# keep it and a replay can be exact.
Job = Callable[[], dict[str, Any]]
# Of the laws' arithmetic. The journal records it, so that cycles from before a change still replay
# exactly. 2: the constraints also bind moves that are made up, and hold against wild readings.
REVISION = 2


class Event(NamedTuple):
    """Something worth a line in the log and the journal."""

    kind: str
    text: str
    alarm: bool = False

    @property
    def code(self) -> str:
        return self.text.code if isinstance(self.text, Notice) else self.kind


class Past(NamedTuple):
    """One cycle of an earlier run, from the journal."""

    time: float
    values: Mapping[str, float]
    setpoints: Mapping[str, float]
    acting: bool
    # The answer of a job, if one came in this cycle.
    solved: Mapping[str, Any] | None = None


class Implausible(NamedTuple):
    """A number that cannot be believed, and may still show that a limit is passed."""

    value: float
    # 1 if the true value may be any amount higher, −1 if lower, else 0.
    pinned: int = 0


@dataclass(frozen=True, slots=True)
class Situation:
    """One cycle as a law sees it. Times are in seconds, plant time if the agent follows a clock."""

    time: float
    # Since the last cycle, at most two periods; one period after a pause.
    elapsed: float
    # The good measurements, filtered, and the prices. A bad measurement is absent.
    values: Mapping[str, float]
    # In force, for every loop of the law.
    setpoints: Mapping[str, float]
    # Where each setpoint may go in the long run: the file's limits within the operator's.
    limits: Mapping[str, tuple[float, float]]
    # The same, narrowed by local mode, wind-up and guards. A loop that cannot move has low == high.
    room: Mapping[str, tuple[float, float]]
    # The largest move that each setpoint may make in this cycle.
    max_move: Mapping[str, float]
    # Whether moves will be sent. False while advisory, tracking, holding or shed.
    acting: bool
    # False in the first cycle after any pause or change of mode: forget the previous error.
    continuous: bool
    # The answer of the last job, once, when it is ready; {"error": text} if the job raised.
    solved: Mapping[str, Any] | None = None
    # Caution: the share of its usual speed at which the law may pursue the optimum.
    pace: float = 1.0
    # If not empty, the law leads the setpoints here instead of to the optimum, within its
    # constraints. It does so even while it holds for a measurement that only the economics need.
    goal: Mapping[str, float] = field(default_factory=dict)
    implausible: Mapping[str, Implausible] = field(default_factory=dict)
    revision: int = REVISION

    def for_limit(self, name: str, side: Literal["min", "max"], limit: float) -> float | None:
        return reading_for_limit(self.values, self.implausible, name, side, limit)


def reading_for_limit(
    values: Mapping[str, float],
    implausible: Mapping[str, Implausible],
    name: str,
    side: Literal["min", "max"],
    limit: float,
) -> float | None:
    """The value by which to judge a limit: a good one, or an implausible one that is past it.

    A reading that is pinned on the dangerous side is past the limit by as much as it shows, and by
    at least a twentieth of the limit's size.
    """
    if name in implausible:
        (value, pinned), sign = implausible[name], 1.0 if side == "max" else -1.0
        if pinned == sign:
            least = limit + sign * (abs(limit) or 1.0) / 20
            return value if math.isfinite(value) and sign * (value - least) > 0 else least
        if not pinned and sign * (value - limit) > 0:
            return value
    return values.get(name)


class ConstraintState(NamedTuple):
    """One of the constraints that a law keeps, in this cycle."""

    name: str
    side: str
    # The limit less its back-off, and the distance to that: negative once it is passed.
    value: float
    slack: float
    # Whether it limits the optimum, and whether the inputs can meet it.
    binds: bool
    met: bool
    # The fall in cost for each unit by which it were eased. None if the law cannot tell.
    price: float | None


@dataclass(frozen=True, slots=True)
class Proposal:
    """A law's answer. The step clips the targets again, so a law's mistake cannot leave limits."""

    # Where the setpoints should be after this cycle. A loop left out stays where it is.
    targets: Mapping[str, float] = field(default_factory=dict)
    # Those that keep the plant safe, and are sought even while the law holds.
    urgent: Mapping[str, float] = field(default_factory=dict)
    # Why the law cannot work, such as a missing measurement. The agent holds, and sheds in time.
    hold: Notice | None = None
    # Why the setpoints move as they do, in a few words, for the journal and the status page.
    cause: str = ""
    # Whether the cause needs a person's attention.
    alarm: bool = False
    # c for each controlled variable.
    errors: Mapping[str, float] = field(default_factory=dict)
    # The fallback or region in use; empty for the main design.
    fallback: str = ""
    region: str = ""
    # Figures to watch, as figure → loop (or "") → value. ISOPE gives "cost", "gradient",
    # "gradient_error", "excitation", "converged", "upset" and "search_cost".
    figures: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    constraints: tuple[ConstraintState, ...] = ()
    events: tuple[Event, ...] = ()
    # Started unless an earlier job is still running, in which case it is dropped.
    job: Job | None = None
    # The part of each error's change since the last cycle that is due to prices. Usually empty.
    shift: Mapping[str, float] = field(default_factory=dict)
    # It cannot see one of its constraints, so it would not lead the setpoints to a goal either.
    blind: bool = False


def no_value(names: Iterable[str]) -> Notice:
    names = dict.fromkeys(names)
    return Notice("no_value", f"no good value for {', '.join(names)}", *names)


MemoryT = TypeVar("MemoryT")


class Law(Protocol[MemoryT]):
    """A pure control law. Its memory is immutable: `propose` returns a new one."""

    @property
    def inputs(self) -> tuple[str, ...]:
        """The loops that it moves."""

    @property
    def needs(self) -> tuple[str, ...]:
        """The measurements that it uses while all is well."""

    @property
    def recall_seconds(self) -> float:
        """How much of the journal `start` wants after a restart."""

    def start(self, past: Iterable[Past]) -> MemoryT:
        """The memory at start-up, given recent cycles from the journal, oldest first."""

    def propose(self, memory: MemoryT, now: Situation) -> tuple[MemoryT, Proposal]:
        """Called in each cycle in which the setpoints in force are known, whatever the mode."""
