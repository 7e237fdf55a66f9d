"""The agent: keeps a connection to the plant, and cycles on it until told to stop."""

import asyncio
import time
from collections.abc import Callable
from contextlib import closing

from selfopt.control.law import Event
from selfopt.control.ownership import Owner, Ownership
from selfopt.control.step import State
from selfopt.errors import BadInput, SelfoptError
from selfopt.host.fitness import describe_faults, node_faults
from selfopt.host.link import Link, LinkError
from selfopt.host.setup import Setup
from selfopt.journal.writer import Journal
from selfopt.runtime import pacing
from selfopt.runtime.connection import Connection
from selfopt.runtime.cycle import Cycle
from selfopt.runtime.opcua.plant_link import link_to_run, reads_alike
from selfopt.runtime.reload import check_reloadable
from selfopt.runtime.status import Status

# Wall seconds between attempts to connect: doubling, so as not to use up a server's sessions.
FIRST_BACK_OFF, LONGEST_BACK_OFF = 0.1, 10.0
# The most requests between two signs of life. Each may use its whole time-out.
TIMEOUTS_PER_ATTEMPT = 6


class Agent:
    """The online agent. `await agent.run()` cycles against the DCS until `agent.stop()`.

    Parameters
    ----------
    setup : Setup
        From `load_setup`. The agent writes to the DCS only if its mode is "active".
    give_up_after : float, optional
        After this many seconds without a plant, `run` raises a `SelfoptError`. By default
        it keeps trying.

    Attributes
    ----------
    status : Status
        Shows the agent at work, and is what `monitor` serves.

    Examples
    --------
    In a folder made by `selfopt init DIR --case starter`, after
    `selfopt design study.toml --out .` has been run there.

    The simulator must be running too: `selfopt-sim serve study.toml --speed 1000`.

    >>> import asyncio
    >>> from pathlib import Path
    >>> from selfopt.runtime.agent import Agent
    >>> from selfopt.runtime.setup import load_setup
    >>> async def first_cost():
    ...     agent = Agent(load_setup(Path("agent.toml")), give_up_after=60)
    ...     running = asyncio.create_task(agent.run())
    ...     while agent.status.cost is None and not running.done():
    ...         await asyncio.sleep(0.1)
    ...     cost = agent.status.cost
    ...     agent.stop()
    ...     await running
    ...     return cost
    >>> print(f"{round(asyncio.run(first_cost()), -2):.0f} $/h")
    600 $/h
    """

    def __init__(self, setup: Setup, give_up_after: float | None = None) -> None:
        self.status = Status(setup)
        self._give_up_after = give_up_after
        self._stopping = asyncio.Event()
        # Ends the cycling, for a stop, a reload or a failure.
        self._interrupt = asyncio.Event()
        self._load_next: Callable[[], Setup] | None = None
        self._ownership = Ownership()
        self._has_connected = False
        self._has_had_ownership = False
        # Reads like the wall clock, so that runs line up, but never steps.
        self._epoch = time.time() - time.monotonic()
        self.status.patience = (
            TIMEOUTS_PER_ATTEMPT * setup.file.plant.timeout + 2 * pacing.LONGEST_POLL
        )

    @property
    def state(self) -> State:
        """The control state, once `run` has begun."""
        return self._cycle.state

    def stop(self) -> None:
        """Finish the running cycle, hand the loops back, and return from `run`."""
        self._stopping.set()
        self._interrupt.set()

    def reload(self, load: Callable[[], Setup]) -> None:
        """Between two cycles, take up the setup that `load` gives, unless it is bad."""
        self._load_next = load
        self._interrupt.set()

    async def run(self) -> None:
        """Connect, and cycle until `stop`. A lost connection is made again."""
        setup = self.status.setup
        with closing(Journal(setup.file.journal)) as journal:
            self._cycle = Cycle(journal, self.status)
            self._cycle.announce(
                Event("start", f"starting as {setup.file.control.mode}, from {setup.path}")
            )
            self._warn(setup)
            await self._stay_connected()
            self._cycle.announce(Event("stop", "stopped"))

    def _warn(self, setup: Setup) -> None:
        for warning in setup.warnings:
            self._cycle.announce(Event("configuration", warning, alarm=True))

    def _steady_clock(self) -> float:
        return self._epoch + time.monotonic()

    async def _stay_connected(self) -> None:
        status, back_off, lost_at = self.status, FIRST_BACK_OFF, time.monotonic()
        while not self._stopping.is_set():
            cycles_before = status.cycles
            try:
                await self._attend(await self._connect())
                continue
            except LinkError as error:
                why = str(error)
            # A connection that fails within a cycle or two has not earned a quick retry.
            if status.cycles > cycles_before + 1:
                back_off, lost_at = FIRST_BACK_OFF, time.monotonic()
            if (
                self._give_up_after is not None
                and time.monotonic() - lost_at >= self._give_up_after
            ):
                raise LinkError(why)
            clocked = status.setup.file.cycle.clock
            self._cycle.disconnected(
                (self._cycle.state.time or 0.0) if clocked else self._steady_clock(), why
            )
            retry_at = time.monotonic() + back_off
            while (left := retry_at - time.monotonic()) > 0 and not self._stopping.is_set():
                status.mark_alive()
                await pacing.pause(min(left, pacing.LONGEST_POLL), self._stopping)
            back_off = min(2 * back_off, LONGEST_BACK_OFF)

    async def _connect(self) -> Link:
        if self._load_next is not None:
            await self._reload(None)
        setup, failures = self.status.setup, []
        for endpoint in setup.file.plant.endpoints:
            self.status.mark_alive()
            try:
                return await self._open(setup, endpoint)
            except LinkError as error:
                failures.append(str(error))
            except BadInput as error:
                if not self._has_connected:
                    raise
                failures.append(str(error))  # it worked before, so it may again
        raise LinkError("; ".join(failures))

    async def _open(self, setup: Setup, endpoint: str) -> Link:
        link: Link = await link_to_run(setup, endpoint, self.status.mark_alive)
        if faults := node_faults(setup.file, link.nodes):
            # Once running, a missing measurement is a bad one, and a fallback may do without it.
            if self._has_connected and all(key.startswith("measurements.") for key in faults):
                return link
            await link.close()
            lines = describe_faults(setup.file, faults)
            raise BadInput("\n".join(f"{setup.path}: {line}" for line in lines))
        return link

    async def _attend(self, link: Link) -> None:
        """Cycle on this link until it fails or the agent stops."""
        status = self.status
        status.reconnects += self._has_connected
        self._has_connected = True
        connection = self._begin(link)
        try:
            self._cycle.announce(Event("link", f"connected to {link.endpoint}"))
            while not self._stopping.is_set():
                file = status.setup.file
                await connection.watch(
                    self._stopping, file.handshake.standby or self._has_had_ownership
                )
                self._has_had_ownership |= connection.ownership.owner is Owner.SELF
                if self._load_next is None and not self._stopping.is_set():
                    self._interrupt.clear()
                if file.cycle.clock:
                    await pacing.by_plant_clock(connection, self._cycle.worker, self._interrupt)
                else:
                    await pacing.by_wall_clock(connection, status, self._interrupt)
                self._ownership = connection.ownership
                if not self._stopping.is_set() and (new_link := await self._reload(connection)):
                    await connection.close()
                    connection = self._begin(new_link)
            await self._hand_back(connection, planned=True)
        except SelfoptError:
            raise
        except Exception as error:
            text = f"stopping on an internal error; please report it: {error!r}"
            self._cycle.announce(Event("stop", text, alarm=True))
            await self._hand_back(connection, planned=False)
            raise
        finally:
            self._ownership = connection.ownership
            status.endpoint, status.nodes = "", {}
            await connection.close()

    def _begin(self, link: Link) -> Connection:
        self.status.endpoint, self.status.nodes = link.endpoint, link.nodes
        return Connection(link, self._cycle, self.status, self._steady_clock, self._ownership)

    async def _hand_back(self, connection: Connection, planned: bool) -> None:
        try:
            await connection.hand_back(planned)
        except LinkError as error:
            text = f"could not hand back, so the DCS's watchdog will shed the loops: {error}"
            self._cycle.announce(Event("stop", text, alarm=True))

    async def _reload(self, connection: Connection | None) -> Link | None:
        """Take up the new setup if it is sound. Returns a new link if it names other nodes."""
        load, self._load_next = self._load_next, None
        if load is None:
            return None
        old, link = self.status.setup, None
        try:
            new = load()
            check_reloadable(old, new)
            if not reads_alike(old, new):
                if connection is None:
                    raise LinkError("its new tags cannot be checked without a connection")
                link = await link_to_run(new, connection.link.endpoint, self.status.mark_alive)
            checked = link or (connection.link if connection else None)
            if checked and (faults := node_faults(new.file, checked.nodes)):
                raise BadInput("; ".join(describe_faults(new.file, faults)))
            self._cycle.adopt(new)
        except Exception as error:  # whatever the new files do, the old ones still work
            if link is not None:
                await link.close()
            self.status.reloads["refused"] += 1
            why = str(error) if isinstance(error, SelfoptError) else repr(error)
            text = f"the new files are refused, and the old settings stay: {why}"
            self._cycle.announce(Event("reload", text, alarm=True))
            return None
        self.status.reloads["loaded"] += 1
        self._cycle.announce(Event("reload", f"loaded {new.path} again"))
        self._warn(new)
        return link
