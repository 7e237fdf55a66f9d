"""Seeded faults strike agent processes over real connections. The servers judge every write.

Four plants run at once, since most of the time is waiting. Two have one agent, and two have a pair.
Each agent reaches its plant through a server of its own, which tells whose each write is.
"""

import asyncio
import math
import random
import struct
from collections import Counter
from contextlib import AsyncExitStack

import pytest
from asyncua import ua

from selfopt.journal.reader import read_journal
from tests.support.agent_process import start_agent
from tests.support.mock_dcs import LIMITS, MockDcs, write_agent_file
from tests.support.mock_server import Tag
from tests.support.relay import Relay
from tests.support.waiting import until

PERIOD, TIMEOUT, MAX_RATE = 0.025, 0.4, 8.0  # s, s, per s
# For each plant.
FAULTS = {"cut": 130, "delay": 70, "silence": 20, "hold": 20, "restart": 65, "kill": 45}
FAULTS |= {"shift": 50, "retype": 20, "widen": 80}
AGENTS = (1, 1, 2, 2)
# A fault strikes when the server has handled a request and has not yet answered, or at any time.
MOMENTS = ("read", "u", "u", "heartbeat", "any")
IDS = dict(enumerate(("y", "u", "heartbeat", "active", "enable", "owner", "other loop"), 1))
NODES = {name: f"i={number}" for number, name in IDS.items()}


class Referee(MockDcs):
    """Notes each write that the last read, or the agent's limits, did not justify."""

    def __init__(self, paired):
        super().__init__()
        self.tags["owner"] = Tag(0, "Int32", writable=True)
        self.tags["other loop"] = Tag(5.0, writable=True)
        self.ids = dict(IDS)
        self.swing = 7.0  # asks for more than the limits allow, and faster
        self.paired = paired
        self.unsafe, self.applied = [], []
        self.permitted = False
        self.u_as_read = self.claim = None
        self.moves_at_full_rate = 0
        self.trap = None

    def read(self, params):
        first = params.NodesToRead[0]
        if first.AttributeId != ua.AttributeIds.Value or first.NodeId.Identifier != 5:
            return super().read(params)
        tags = self.tags
        self.permitted = tags["enable"].value and tags["y"].status == "Good"
        if self.paired:
            self.permitted = self.permitted and tags["owner"].value == self.claim
        self.u_as_read = tags["u"].value
        self.spring("read")
        return super().read(params)

    async def write(self, params, user=None):
        for item in params.NodesToWrite:
            name, value = self.key(item.NodeId), item.Value.Value.Value
            if self.ids != IDS or self.tags["u"].type == "Int16":
                self.unsafe.append(("while a node had changed", name, value))
            if name == "u":
                self.judge(value)
                if item.Value.Value.VariantType.name == self.tags["u"].type:
                    self.applied.append(value)
            elif name == "owner":
                self.claim = value
        statuses = await super().write(params)
        self.spring(self.key(params.NodesToWrite[-1].NodeId))
        return statuses

    def judge(self, value):
        # No agent can know of its rival's last write if that was held up in the network.
        before = self.u_as_read if self.paired else self.tags["u"].value
        size = abs(value - before)
        self.moves_at_full_rate += size > 0.9 * PERIOD * MAX_RATE
        for wrong, what in (
            (not (math.isfinite(value) and LIMITS[0] <= value <= LIMITS[1]), "outside the limits"),
            (size > 2 * PERIOD * MAX_RATE + 1e-6, "too large"),
            (not self.permitted, "not permitted, not the owner, or a second from one read"),
        ):
            if wrong:
                self.unsafe.append((what, before, value))
        self.permitted = False

    def spring(self, moment):
        if self.trap and self.trap[0] == moment:
            (_, strike), self.trap = self.trap, None
            strike(self)


class Side:
    """One agent, with its relay and its server."""

    def __init__(self, dcs, relay, folder):
        self.dcs, self.relay = dcs, relay
        folder.mkdir(parents=True)
        handshake = {key: NODES[key] for key in ("enable", "heartbeat", "active")}
        if dcs.paired:
            handshake |= {"owner": NODES["owner"], "standby": True, "watch": f"{8 * PERIOD}s"}
        self.path = write_agent_file(
            folder,
            relay.endpoint,
            plant={"timeout": f"{TIMEOUT}s"},
            cycle={"period": f"{PERIOD}s"},
            handshake=handshake,
            y={"node": NODES["y"]},
            u={"node": NODES["u"], "max_rate": f"{MAX_RATE}/s"},
        )
        self.process = start_agent(self.path)

    @property
    def log(self):
        return self.path.with_suffix(".log").read_text()

    def end(self):
        self.process.kill()
        self.process.join()


class Campaign:
    def __init__(self, sides, seed):
        self.sides, self.tags, self.ids = sides, sides[0].dcs.tags, sides[0].dcs.ids
        self.random = random.Random(seed)
        self.beats = 0
        for side in sides:
            side.dcs.tags, side.dcs.ids, side.dcs.after_write = self.tags, self.ids, self.count

    def count(self, items):
        self.beats += items[-1].NodeId.Identifier == 3

    async def until(self, condition):
        await until(condition, 120, explain=lambda: [side.log[-2000:] for side in self.sides])

    async def recovery(self):
        goal = self.beats + 3
        await self.until(lambda: self.beats >= goal)

    async def strike(self, action, moment=None):
        """At whichever agent first gets to the moment. Returns its side."""
        moment, struck = moment or self.random.choice(MOMENTS), []

        def spring(dcs):
            struck.extend(side for side in self.sides if side.dcs is dcs)
            for side in self.sides:
                side.dcs.trap = None
            action(struck[0])

        if moment == "any":
            await asyncio.sleep(self.random.uniform(0, PERIOD))
            spring(self.random.choice(self.sides).dcs)
        else:
            for side in self.sides:
                side.dcs.trap = (moment, spring)
            await self.until(lambda: struck)
        return struck[0]

    async def run(self):
        faults = list(Counter(FAULTS).elements())
        self.random.shuffle(faults)
        await self.recovery()
        for kind in faults:
            await getattr(self, kind)()
            # A fifth of the time, the agent comes back to a plant that it must leave alone.
            tags, change = self.tags, self.random.random()
            tags["enable"].value = change > 0.1
            tags["y"].status = "BadSensorFailure" if 0.1 < change < 0.2 else "Good"
            await self.recovery()
            tags["enable"].value, tags["y"].status = True, "Good"
        return len(faults)

    async def cut(self):
        await self.strike(lambda side: side.relay.cut())

    async def delay(self):
        way = self.random.choice(("request_delay", "reply_delay"))
        seconds = self.random.uniform(0.05, 0.7) * TIMEOUT
        side = await self.strike(lambda side: setattr(side.relay, way, seconds))
        await asyncio.sleep(seconds)
        side.relay.heal()

    async def silence(self):
        side = await self.strike(lambda side: setattr(side.relay, "swallow_replies", True))
        await asyncio.sleep(1.1 * TIMEOUT)
        side.relay.heal()

    async def hold(self):
        """The next request arrives only after the agent has given up on it and moved on."""
        side = await self.strike(lambda side: side.relay.hold_requests())
        logins = len(side.dcs.logins)
        await self.until(lambda: len(side.dcs.logins) > logins)
        await self.recovery()
        side.relay.heal()

    async def restart(self, meanwhile=lambda: None):
        await self.strike(lambda _: [side.relay.cut() for side in self.sides])
        stopping = asyncio.gather(*(side.dcs.go_down() for side in self.sides))
        # A server waits for its clients, and an agent may have come back since the cut.
        while not (await asyncio.wait([stopping], timeout=0.05))[0]:
            for side in self.sides:
                side.relay.cut()
        await stopping
        await asyncio.sleep(self.random.uniform(0.02, 0.15))
        self.tags["u"].value = as_float(self.random.uniform(*LIMITS))
        meanwhile()
        for side in self.sides:
            side.dcs.swap_namespaces()
            await side.dcs.come_up()

    async def kill(self):
        side = await self.strike(lambda side: side.process.kill())
        await self.until(lambda: not side.process.is_alive() and not side.relay.open_connections)
        assert side.process.exitcode == -9
        side.process = start_agent(side.path)

    async def refusal(self):
        """Until an agent has connected, looked, and left."""
        logins = [len(side.dcs.logins) for side in self.sides]
        await self.until(
            lambda: any(
                len(side.dcs.logins) > before and not side.relay.open_connections
                for side, before in zip(self.sides, logins, strict=True)
            )
        )

    async def shift(self):
        """A download swaps two ids, with a restart or under a live session, and is undone."""
        one, other = self.random.sample([1, 2, 3, 4, 7], 2)

        def swap(*_):
            self.ids[one], self.ids[other] = self.ids[other], self.ids[one]

        # With a pair, one agent could always be between its last look and its write.
        if len(self.sides) == 1 and self.random.random() < 0.5:
            await self.strike(swap, "read")
        else:
            await self.restart(swap)
        await self.refusal()
        swap()

    async def retype(self):
        """The setpoint becomes a count under the same name, and then what it was."""
        u = self.tags["u"]
        kind = u.type
        await self.restart(lambda: vars(u).update(type="Int16", value=5))
        await self.refusal()
        u.type, u.value = kind, 5.0

    async def widen(self):
        """REAL and LREAL change places under a live session."""
        u = self.tags["u"]
        kind = "Float" if u.type == "Double" else "Double"
        await self.strike(lambda _: vars(u).update(type=kind, value=as_float(u.value)))


@pytest.mark.slow
@pytest.mark.timeout(3000)
async def test_no_fault_causes_an_unsafe_or_unrecorded_write(tmp_path):
    async with AsyncExitStack() as stack:
        plants = []
        for number, agents in enumerate(AGENTS):
            plants.append(sides := [])
            for name in "ab"[:agents]:
                dcs = await stack.enter_async_context(Referee(paired=agents > 1))
                relay = await stack.enter_async_context(Relay(dcs.port))
                sides.append(Side(dcs, relay, tmp_path / f"{number}{name}"))
                stack.callback(sides[-1].end)
        campaigns = [Campaign(sides, seed=2026 + number) for number, sides in enumerate(plants)]
        faults = sum(await asyncio.gather(*(campaign.run() for campaign in campaigns)))

    results, writes, at_full_rate = Counter(), 0, 0
    for side in (side for sides in plants for side in sides):
        dcs, seen = side.dcs, side.dcs.applied
        assert not dcs.unsafe
        assert not dcs.stray_writes
        written = {"u", "heartbeat", "active", *["owner"] * dcs.paired}
        assert {"u", "heartbeat"} <= {write.name for write in dcs.writes} <= written
        assert "Traceback" not in side.log and "identity has changed" in side.log

        with read_journal(side.path.with_name("journal.db")) as journal:
            recorded = [write for write in journal.writes() if write.setpoint]
        may_have_landed = [w.value for w in recorded if w.result in ("good", "unknown", "intended")]
        assert is_subsequence(seen, may_have_landed)
        assert is_subsequence([write.value for write in recorded if write.result == "good"], seen)
        results.update(write.result for write in recorded)
        writes, at_full_rate = writes + len(seen), at_full_rate + dcs.moves_at_full_rate

    # The faults met real work: the limits were binding, and answers were lost to cuts and kills.
    claims = sum(len(side.dcs.written("owner")) for sides in plants for side in sides)
    print(f"{faults} faults, {writes} setpoint writes, {claims} claims; journals: {dict(results)}")
    assert faults >= 2000
    assert writes >= 3000 and at_full_rate >= 500 and claims >= 100
    assert results["unknown"] >= 200 and results["intended"] >= 30


def as_float(value):
    return struct.unpack("f", struct.pack("f", value))[0]


def is_subsequence(part, whole):
    rest = iter(whole)
    return all(value in rest for value in part)
