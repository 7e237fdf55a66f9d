"""Self-optimizing control with a combination for each named region, on measurements alone.

The limits are kept by the law of `core.constraints`, in every region and at once. The choice of
region only decides which H is followed, so it can afford to wait until it is sure.

Two regions are neighbours if the tighter holds one limit more than the looser. Both directions are
judged by one number: the slack that the limit would have if the looser region's c were brought to
zero. Below zero, with the limit reached, the limit is held; above its hysteresis it is let go.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from selfopt.control.law import Event, Past, Proposal, Situation
from selfopt.control.laws.constrained import Aim, Kept, keep_limits
from selfopt.control.laws.soc import SelfOptimizing, SocMemory
from selfopt.core.design import Design, SwitchedLimit
from selfopt.core.regions import calls_for_switch, region_limits, wanted_slack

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
    acting: bool = False
    kept: Kept = Kept()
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
        self._designs = design.by_region
        self._keeping = [region_limits(design, index) for index in range(len(self._regions))]
        self.inputs = tuple(design.all_inputs)
        self.needs = tuple(design.all_measurements)

    def start(self, past: Iterable[Past]) -> RegionMemory:
        return RegionMemory({index: law.start(()) for index, law in self._laws.items()})

    def propose(self, memory: RegionMemory, now: Situation) -> tuple[RegionMemory, Proposal]:
        # Every region's c is worked out in every cycle: the one that takes over then has no kick.
        answers = {i: law.propose(memory.laws[i], now) for i, law in self._laws.items()}
        laws = {index: answer[0] for index, answer in answers.items()}
        proposals = {index: answer[1] for index, answer in answers.items()}
        region, calling = memory.region, None
        events: tuple[Event, ...] = ()
        if all(x.loop is None or x.name in now.values for x in self._limits):
            slacks = {limit: _slack(limit, now) for limit in self._limits}
            region, calling, events = self._choose(memory, now, slacks, proposals)
        index = region or 0
        own, keeping = proposals.get(index, Proposal()), self._keeping[index]
        if region != memory.region and own.fallback and not (own.events or own.hold):
            events += (Event("fallback", f"using the fallback {own.fallback}", alarm=True),)

        aim = None
        if not own.hold:
            design, state = self._designs[index], laws.get(index, SocMemory())
            c = np.array(list(own.errors.values()))
            change = 0 * c if state.change is None else state.change
            gains = keeping.gains(design and [design, *design.fallbacks][state.in_use])
            shift = None if state.shift is None else keeping.along @ state.shift
            aim = Aim(keeping.along @ c, keeping.along @ change, gains, shift)
        holding = [f"holding {limit}" for limit in self._limits if limit in self._held[index]]
        own = replace(
            own,
            cause=", ".join(filter(None, [own.cause, *holding])),
            region="" if region is None else self._regions[region].name,
            events=events + own.events,
        )
        room = {**now.room, **({} if now.goal or own.hold else self._pinned(index, now))}
        free = list(own.errors)
        kept, own = keep_limits(keeping.limits, memory.kept, aim, own, replace(now, room=room))
        if own.hold or now.goal:
            return RegionMemory(laws, region, kept=kept), own
        withheld = self._withheld(memory.easing, index, own, now)
        withheld = {name: rate for name, rate in withheld.items() if name in free}
        held = {row.name for row in keeping.limits.holds}
        if all(state.name in held or not state.binds for state in own.constraints):
            own = replace(own, targets=_eased(own.targets, withheld, now))
        easing = Easing((index, own.fallback), _rates(own.targets, now), withheld)
        return RegionMemory(laws, region, calling, now.acting, kept, easing), own

    def _pinned(self, region: int, now: Situation) -> dict[str, tuple[float, float]]:
        """The room of each input that the region holds on a limit: the next step on its way."""
        room = {}
        for limit in (x for x in self._held[region] if x.loop is None):
            slack = max(_slack(limit, now), 0.0)
            # A first-order approach that does arrive.
            left = max(slack - max(slack, limit.hysteresis) * now.elapsed / self._dwell, 0.0)
            place = _between(_edge(limit, now) + limit.sign * left, *now.room[limit.input])
            room[limit.input] = (place, place)
        return room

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
