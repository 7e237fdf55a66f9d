"""Seeded faults strike an agent process over real connections. The server judges every write."""

import asyncio
import math
import random
from collections import Counter

import pytest

from selfopt.journal.reader import read_journal
from tests.support.agent_process import start_agent
from tests.support.mock_dcs import LIMITS, MockDcs, write_agent_file
from tests.support.relay import Relay
from tests.support.waiting import until

PERIOD, TIMEOUT, MAX_RATE = 0.025, 0.4, 8.0  # s, s, per s
FAULTS = {"cut": 70, "delay": 30, "silence": 12, "hold": 13, "restart": 45, "kill": 30}
# A fault strikes when the server has handled a request and has not yet answered, or at any time.
MOMENTS = ("read", "u", "u", "heartbeat", "any")


class Referee(MockDcs):
    """Notes each write that the last read, or the agent's limits, did not justify."""

    def __init__(self):
        super().__init__()
        self.swing = 7.0  # asks for more than the limits allow, and faster
        self.unsafe = []
        self.permitted = False
        self.moves_at_full_rate = 0
        self.trap = None

    def read(self, params):
        if any(item.NodeId.Identifier == "enable" for item in params.NodesToRead):
            self.permitted = self.tags["enable"].value and self.tags["y"].status == "Good"
            self.spring("read")
        return super().read(params)

    async def write(self, params, user=None):
        for item in params.NodesToWrite:
            if item.NodeId.Identifier == "u":
                self.judge(item.Value.Value.Value)
        statuses = await super().write(params)
        self.spring(params.NodesToWrite[-1].NodeId.Identifier)
        return statuses

    def judge(self, value):
        size = abs(value - self.tags["u"].value)
        self.moves_at_full_rate += size > 0.9 * PERIOD * MAX_RATE
        for wrong, what in (
            (not (math.isfinite(value) and LIMITS[0] <= value <= LIMITS[1]), "outside the limits"),
            (size > 2 * PERIOD * MAX_RATE + 1e-9, "too large"),
            (not self.permitted, "not permitted, or a second from one read"),
        ):
            if wrong:
                self.unsafe.append((what, self.tags["u"].value, value))
        self.permitted = False

    def spring(self, moment):
        if self.trap and self.trap[0] == moment:
            (_, strike), self.trap = self.trap, None
            strike()


class Campaign:
    def __init__(self, dcs, relay, path, seed):
        self.dcs, self.relay, self.path = dcs, relay, path
        self.random = random.Random(seed)
        self.process = start_agent(path)

    async def until(self, condition):
        await until(condition, explain=lambda: self.path.with_suffix(".log").read_text()[-3000:])

    async def recovery(self):
        goal = len(self.dcs.written("heartbeat")) + 3
        await self.until(lambda: len(self.dcs.written("heartbeat")) >= goal)

    async def strike(self, action):
        moment = self.random.choice(MOMENTS)
        if moment == "any":
            await asyncio.sleep(self.random.uniform(0, PERIOD))
            action()
        else:
            self.dcs.trap = (moment, action)
            await self.until(lambda: self.dcs.trap is None)

    async def inflict(self, kind):
        await getattr(self, kind)()
        # A fifth of the time, the agent comes back to a plant that it must leave alone.
        tags, change = self.dcs.tags, self.random.random()
        tags["enable"].value = change > 0.1
        tags["y"].status = "BadSensorFailure" if 0.1 < change < 0.2 else "Good"
        await self.recovery()
        tags["enable"].value, tags["y"].status = True, "Good"

    async def cut(self):
        await self.strike(self.relay.cut)

    async def delay(self):
        side = self.random.choice(("request_delay", "reply_delay"))
        seconds = self.random.uniform(0.05, 0.7) * TIMEOUT
        await self.strike(lambda: setattr(self.relay, side, seconds))
        await asyncio.sleep(seconds)
        self.relay.heal()

    async def silence(self):
        await self.strike(lambda: setattr(self.relay, "swallow_replies", True))
        await asyncio.sleep(1.1 * TIMEOUT)
        self.relay.heal()

    async def hold(self):
        """The next request arrives only after the agent has given up on it and moved on."""
        await self.strike(self.relay.hold_requests)
        logins = len(self.dcs.logins)
        await self.until(lambda: len(self.dcs.logins) > logins)
        await self.recovery()
        self.relay.heal()

    async def restart(self):
        await self.strike(self.relay.cut)
        await self.dcs.go_down()
        await asyncio.sleep(self.random.uniform(0.02, 0.15))
        self.dcs.swap_namespaces()
        self.dcs.tags["u"].value = self.random.uniform(*LIMITS)
        await self.dcs.come_up()

    async def kill(self):
        await self.strike(self.process.kill)
        await self.until(lambda: not self.process.is_alive() and not self.relay.open_connections)
        assert self.process.exitcode == -9
        self.process = start_agent(self.path)


@pytest.mark.slow
async def test_no_fault_causes_an_unsafe_or_unrecorded_write(tmp_path):
    faults = list(Counter(FAULTS).elements())
    assert len(faults) >= 200
    async with Referee() as dcs, Relay(dcs.port) as relay:
        path = write_agent_file(
            tmp_path,
            relay.endpoint,
            plant={"timeout": f"{TIMEOUT}s"},
            cycle={"period": f"{PERIOD}s"},
            u={"max_rate": f"{MAX_RATE}/s"},
        )
        campaign = Campaign(dcs, relay, path, seed=2026)
        try:
            campaign.random.shuffle(faults)
            await campaign.recovery()
            for kind in faults:
                await campaign.inflict(kind)
        finally:
            campaign.process.kill()
            campaign.process.join()

    assert not dcs.unsafe
    assert not dcs.stray_writes
    assert {write.name for write in dcs.writes} == {"u", "heartbeat", "active"}
    assert "Traceback" not in path.with_suffix(".log").read_text()

    seen = dcs.written("u")
    with read_journal(tmp_path / "journal.db") as journal:
        recorded = [write for write in journal.writes() if write.setpoint]
    may_have_landed = [w.value for w in recorded if w.result in ("good", "unknown", "intended")]
    assert is_subsequence(seen, may_have_landed)
    assert is_subsequence([write.value for write in recorded if write.result == "good"], seen)

    # The faults met real work: the limits were binding, and answers were lost to cuts and kills.
    results = Counter(write.result for write in recorded)
    print(f"{len(seen)} setpoint writes seen; in the journal: {dict(results)}")
    assert len(seen) >= 300 and dcs.moves_at_full_rate >= 50
    assert results["unknown"] >= 20 and results["intended"] >= 3


def is_subsequence(part, whole):
    rest = iter(whole)
    return all(value in rest for value in part)
