"""Self-optimizing control across active-constraint regions, on measurements alone.

Two things are kept apart. Selectors keep every limit in every region, at once. The choice of region
only decides which H the other inputs follow, so it can afford to wait until it is sure.

Two regions are neighbours if the tighter holds one limit more than the looser. Both directions are
judged by one number: the slack that the limit would have if the looser region's c were brought to
zero. Below zero, with the limit reached, the limit is held; above its hysteresis it is let go.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

from selfopt.control.law import Event, Past, Proposal, Situation, no_value
from selfopt.control.laws.soc import SelfOptimizing, SocMemory
from selfopt.core.design import Design, SwitchedLimit
from selfopt.core.kernel import pi_move
from selfopt.core.switching import calls_for_switch, wanted_slack

# In hystereses: how far from a held limit the plant may be found and still count as on it.
_ON_LIMIT = 2.0

Slacks = Mapping[SwitchedLimit, float]
_NONE: Mapping[Any, float] = MappingProxyType({})


class Easing(NamedTuple):
    """Two combinations never quite agree, and the new one's whole error must not act at once."""

    combination: tuple[int, str] | None = None  # the region and its fallback
    # Of each input, per second: its last move, and how much of the new law's move is held back.
    rates: Mapping[str, float] = _NONE
    withheld: Mapping[str, float] = _NONE


class RegionMemory(NamedTuple):
    laws: Mapping[int, SocMemory]
    region: int | None = None
    # The neighbour that the measurements call for, and since when.
    calling: tuple[int, float] | None = None
    slacks: Slacks = _NONE
    acting: bool = False
    # The limit that is reached and cannot be kept, if any.
    unkept: SwitchedLimit | None = None
    easing: Easing = Easing()


class Regional:
    """One self-optimizing law for each region, and the moves between them."""

    recall_seconds = 0.0

    def __init__(self, design: Design, switch_back_after: float) -> None:
        assert design.switching is not None
        self._regions, self._limits = design.regions, design.switching.limits
        self._dwell = design.switching.dwell_seconds
        self._held = [frozenset(design.switching.held_in(region)) for region in self._regions]
        self._laws = {
            index: SelfOptimizing(own, switch_back_after)
            for index, own in enumerate(design.by_region)
            if own is not None
        }
        self.inputs = tuple(design.all_inputs)
        self.needs = tuple(design.all_measurements)

    def start(self, past: Iterable[Past]) -> RegionMemory:
        return RegionMemory({index: law.start(()) for index, law in self._laws.items()})

    def propose(self, memory: RegionMemory, now: Situation) -> tuple[RegionMemory, Proposal]:
        # Every region's law runs in every cycle, so the one that takes over has no kick.
        inside = replace(now, room=self._room_within_limits(now))
        answers = {i: law.propose(memory.laws[i], inside) for i, law in self._laws.items()}
        laws = {index: answer[0] for index, answer in answers.items()}
        proposals = {index: answer[1] for index, answer in answers.items()}
        blind = [x.name for x in self._limits if x.loop is not None and x.name not in now.values]
        if blind:
            name = "" if memory.region is None else self._regions[memory.region].name
            return RegionMemory(laws, memory.region), Proposal(hold=no_value(blind), region=name)

        slacks = {limit: _slack(limit, now) for limit in self._limits}
        region, calling, events = self._choose(memory, now, slacks, proposals)
        name, own = self._regions[region].name, proposals.get(region, Proposal())
        if own.hold:
            return RegionMemory(laws, region), replace(own, region=name, events=events)
        if region != memory.region and own.fallback and not own.events:
            events += (Event("fallback", f"using the fallback {own.fallback}", alarm=True),)

        withheld = self._withheld(memory.easing, region, own, now)
        own = replace(own, targets=_eased(own.targets, withheld, now))
        before = memory.slacks if now.continuous else {}
        proposal = self._keep_limits(own, self._held[region], slacks, before, now)
        unkept = next((x for x in self._limits if _cannot_keep(x, slacks[x], now)), None)
        if unkept is not None:
            # The other inputs' moves could only be made safe by the one that cannot answer them.
            cause = f"{unkept} is reached and {unkept.input} cannot relieve it"
            proposal = replace(proposal, targets={}, cause=cause, alarm=True)
            if unkept != memory.unkept:
                events += (Event("region", f"{cause}, so no setpoint moves", alarm=True),)
        easing = Easing((region, own.fallback), _rates(proposal.targets, now), withheld)
        return (
            RegionMemory(laws, region, calling, slacks, now.acting, unkept, easing),
            replace(proposal, region=name, events=events + own.events),
        )

    def _room_within_limits(self, now: Situation) -> dict[str, tuple[float, float]]:
        room = dict(now.room)
        for limit in self._limits:
            if limit.loop is None:
                low, high = room[limit.input]
                edge = _between(limit.value, low, high)
                room[limit.input] = (edge, high) if limit.side == "min" else (low, edge)
        return room

    def _choose(
        self, memory: RegionMemory, now: Situation, slacks: Slacks, laws: Mapping[int, Proposal]
    ) -> tuple[int, tuple[int, float] | None, tuple[Event, ...]]:
        """The region for this cycle, the neighbour that is being called for, and any events."""
        region = memory.region
        taking_over = now.acting and not memory.acting
        if region is None or (taking_over and self._limits_left(region, slacks)):
            region = min(
                range(len(self._regions)),
                key=lambda index: (self._limits_left(index, slacks), -len(self._held[index])),
            )
            if region == memory.region:
                return region, None, ()
            return region, None, (Event("region", f"found in region {self._regions[region].name}"),)

        calls = self._calls(region, slacks, laws)
        if not calls:
            return region, None, ()
        calling = memory.calling
        if calling is None or calling[0] not in calls or not now.continuous:
            calling = (next(iter(calls)), now.time)
        neighbour, since = calling
        if now.time - since < self._dwell:
            return region, calling, ()
        text = f"region {self._regions[region].name} → {self._regions[neighbour].name}"
        return neighbour, None, (Event("region", f"{text}: {calls[neighbour]}"),)

    def _limits_left(self, region: int, slacks: Slacks) -> int:
        """How many of a region's limits the plant is not on."""
        return sum(slacks[limit] > _ON_LIMIT * limit.hysteresis for limit in self._held[region])

    def _calls(self, region: int, slacks: Slacks, laws: Mapping[int, Proposal]) -> dict[int, str]:
        """The neighbours whose turn it is, with the reasons."""
        calls = {}
        for other, held in enumerate(self._held):
            if len(held ^ self._held[region]) != 1:
                continue
            (limit,) = held ^ self._held[region]
            looser = region if limit in held else other
            if laws[looser].hold:
                continue
            gains = self._regions[looser].gains[limit.name]
            wanted = wanted_slack(slacks[limit], limit.sign, gains, laws[looser].errors.values())
            holding = limit not in held
            if calls_for_switch(holding, slacks[limit], wanted, limit.hysteresis):
                calls[other] = f"{'letting go of' if holding else 'holding'} {limit}"
        return calls

    def _withheld(
        self, last: Easing, region: int, own: Proposal, now: Situation
    ) -> Mapping[str, float]:
        """At a change of combination, what keeps each input at its pace. It then dies away."""
        if not now.continuous or last.combination is None:
            return _NONE
        if last.combination != (region, own.fallback):
            return {
                name: rate - _between(last.rates.get(name, 0.0), 0.0, rate)
                for name, rate in _rates(own.targets, now).items()
            }
        fading = math.exp(-now.elapsed / self._dwell)
        return {name: fading * rate for name, rate in last.withheld.items()}

    def _keep_limits(
        self,
        own: Proposal,
        held: frozenset[SwitchedLimit],
        slacks: Slacks,
        before: Slacks,
        now: Situation,
    ) -> Proposal:
        """Adds the moves that hold the region's limits, and overrides any that would pass one."""
        targets, errors, causes = dict(own.targets), dict(own.errors), [own.cause]
        reach = {x: self._toward(x, slacks[x], before.get(x), now) for x in self._limits}
        for limit in self._limits:
            if limit in held:
                targets[limit.input] = reach[limit]
                errors[limit.input] = slacks[limit] / limit.relief
                causes.append(f"holding {limit}")
        for limit in self._limits:
            if limit.loop is not None and limit.relief * (targets[limit.input] - reach[limit]) < 0:
                targets[limit.input] = reach[limit]
                causes.append(f"held back by {limit}")
        for limit in self._limits:
            if limit.loop is None:  # the agent file's own limits may be wider
                stop = limit.value if slacks[limit] >= 0 else reach[limit]
                targets[limit.input] = (max if limit.side == "min" else min)(
                    targets[limit.input], stop
                )
        cause = ", ".join(filter(None, causes))
        return replace(
            own, targets=targets, errors={n: errors[n] for n in self.inputs}, cause=cause
        )

    def _toward(
        self, limit: SwitchedLimit, slack: float, before: float | None, now: Situation
    ) -> float:
        """Where a limit's input goes in this cycle, on its way to leaving no slack."""
        if limit.loop is None:
            # A first-order approach that does arrive.
            pace = max(abs(slack), limit.hysteresis) * now.elapsed / self._dwell
            if abs(slack) <= pace:
                return _edge(limit, now)
            taken = pace if slack > 0 else -pace
        else:
            change = 0.0 if before is None else slack - before
            taken = -pi_move(limit.loop.kc, limit.loop.ti_seconds, slack, change, now.elapsed)
        return now.setpoints[limit.input] - taken / limit.relief


def _between(value: float, one: float, other: float) -> float:
    low, high = sorted((one, other))
    return min(max(value, low), high)


def _rates(targets: Mapping[str, float], now: Situation) -> dict[str, float]:
    """Within the rate limits, or one wild reading would be withheld long after it had gone."""
    return {
        name: _between(u - now.setpoints[name], -now.max_move[name], now.max_move[name])
        / now.elapsed
        for name, u in targets.items()
    }


def _eased(
    targets: Mapping[str, float], withheld: Mapping[str, float], now: Situation
) -> dict[str, float]:
    """Easing may shorten a move, but never lengthens or reverses one."""
    eased = dict(targets)
    for name, rate in _rates(targets, now).items():
        if withheld.get(name):
            left = _between(rate - withheld[name], 0.0, rate)
            eased[name] = now.setpoints[name] + left * now.elapsed
    return eased


def _edge(limit: SwitchedLimit, now: Situation) -> float:
    """An input's limit: the design's, or the operator's if that comes first."""
    return _between(limit.value, *now.limits[limit.input])


def _slack(limit: SwitchedLimit, now: Situation) -> float:
    if limit.loop is None:
        return limit.sign * (now.setpoints[limit.input] - _edge(limit, now))
    return limit.sign * (now.values[limit.name] - limit.value)


def _cannot_keep(limit: SwitchedLimit, slack: float, now: Situation) -> bool:
    """Whether a measured limit is reached while its input has no room to back away."""
    if limit.loop is None or slack > _ON_LIMIT * limit.hysteresis:
        return False
    low, high = now.room[limit.input]
    u = now.setpoints[limit.input]
    return high <= u if limit.relief > 0 else low >= u
