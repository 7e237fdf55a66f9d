"""What the cycle needs from a connection to a plant. Nodes are named as in the agent file."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple, Protocol

from selfopt.control.reading import Reading
from selfopt.errors import SelfoptError


class LinkError(SelfoptError):
    """The connection could not be made, or can no longer be trusted."""


class Result(StrEnum):
    GOOD = "good"
    REFUSED = "refused"
    # No answer came: the write may or may not have been applied. It is never sent again.
    UNKNOWN = "unknown"


class Outcome(NamedTuple):
    result: Result
    detail: str = ""


# The server has taken the write, and will apply it later.
UNDER_WAY = Outcome(Result.GOOD, "GoodCompletesAsynchronously")


class Identity(NamedTuple):
    """What a node is known by, besides its id."""

    # Its browse name. Unless its id is text, those of the nodes above it come first: "FIC101/SP".
    name: str
    data_type: str


@dataclass(frozen=True)
class Usage:
    """What a link should know of its tags, besides which it reads and which it writes."""

    # For these, a status that says "at a limit" is a fault.
    sensors: frozenset[str] = frozenset()
    # If the plant is read by subscription: the tags to take from it, and its interval in seconds.
    streamed: frozenset[str] = frozenset()
    interval: float = 1.0
    # What `show` may write.
    console: tuple[str, ...] = ()
    # Given the identities by node, each time that they are found. Says why they will not do.
    verify: Callable[[Mapping[str, Identity]], str] = lambda _: ""


@dataclass(frozen=True, slots=True)
class NodeInfo:
    """What the server says of a node, or of the part of it that a tag names."""

    # The built-in type: "Double", "Float", "Boolean", "Int16", "UInt32" and so on.
    data_type: str = ""
    # Whether this user may write it.
    writable: bool = False
    # Why it cannot be used at all: unknown, not a variable, an array, not a number, not readable.
    problem: str = ""
    unit: str = ""


class Link(Protocol):
    """One connection. After a `LinkError` it is closed and a new one is made."""

    @property
    def endpoint(self) -> str: ...

    @property
    def nodes(self) -> Mapping[str, NodeInfo]: ...

    @property
    def broken(self) -> bool:
        """It sends nothing more, and the next read raises."""

    async def read(self) -> Mapping[str, Reading]:
        """Every node at once. Raises `LinkError`, also when the server is not fit for service."""

    async def write(self, values: Mapping[str, float]) -> Mapping[str, Outcome]:
        """Write each value in its node's type. A lost answer is an UNKNOWN outcome, no error."""

    async def peek(self, node: str) -> Reading:
        """One of the nodes alone, with no check of the server: never write on its account."""

    async def show(self, values: Mapping[str, float | str]) -> Mapping[str, Outcome]:
        """Write console tags. Whatever becomes of that, the link stays as it was."""

    async def close(self) -> None:
        """Never raises, and never waits long."""
