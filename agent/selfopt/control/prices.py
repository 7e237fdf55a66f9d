"""The prices that a design follows: each from a tag or from the agent file, and never unknown."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from selfopt.control.law import Event
from selfopt.control.reading import Reading
from selfopt.control.sensors import Sensors, Track
from selfopt.control.settings import MeasurementSettings, PriceSettings
from selfopt.core.formula import Price
from selfopt.core.notices import NO_NOTICE, Notice

# Of a price's size: a Float cannot hold the end of a range exactly.
_ROUNDING = 1e-6
_REMEDIES = {
    "price_bad": "Check the price's source, or give it a value in the agent file",
    "price_clipped": "Check its unit. If that is right, design again with a wider range",
}


class Quote(NamedTuple):
    """One price in one cycle."""

    # What the law is given.
    used: float
    # Before clipping. None until there has been a good value.
    last_good: float | None
    # Why `used` is not the price as it stands: its code is "price_bad" or "price_clipped".
    fault: Notice = NO_NOTICE

    @property
    def is_bad(self) -> bool:
        return self.fault.code == "price_bad"


class PriceMemory(NamedTuple):
    quotes: Mapping[str, Quote] = {}
    tracks: Mapping[str, Track] = {}

    def beside(self, values: Mapping[str, float]) -> Mapping[str, float]:
        """A law finds the prices among the measurements' values."""
        if not self.quotes:
            return values
        return {**values, **{name: quote.used for name, quote in self.quotes.items()}}


class Prices:
    def __init__(self, sources: Mapping[str, PriceSettings], followed: Sequence[Price]) -> None:
        self.followed = followed
        own = {price.name: sources[price.name] for price in followed}
        self._fixed = {name: x.value for name, x in own.items() if x.value is not None}
        self._tags = Sensors(
            {
                name: MeasurementSettings.model_construct(
                    node=source.node, range=source.range, flat_after=source.flat_after
                )
                for name, source in own.items()
                if source.node
            }
        )

    def recalled(self, values: Mapping[str, float]) -> PriceMemory:
        """The memory after a restart, given the values of the last cycle before it."""
        names = [price.name for price in self.followed if price.name in values]
        return PriceMemory({name: Quote(values[name], values[name]) for name in names})

    def read(self, last: PriceMemory, readings: Mapping[str, Reading], time: float) -> PriceMemory:
        if not self.followed:
            return PriceMemory()
        values, faults, tracks = self._tags.screen(last.tracks, readings, time)
        values |= self._fixed
        quotes = {}
        for price in self.followed:
            if price.name in values:
                quotes[price.name] = quote(price, values[price.name])
            else:
                quotes[price.name] = _kept(price, last.quotes.get(price.name), faults[price.name])
        return PriceMemory(quotes, tracks)


def quote(price: Price, value: float) -> Quote:
    """For a good value."""
    used, (low, high) = price.clipped(value), price.range
    if abs(value - used) <= _ROUNDING * abs(used):
        return Quote(used, value)
    text = (
        f"the price {price.name} is outside the design's range, {low:g} to {high:g}, "
        f"so {used:g} is used"
    )
    return Quote(used, value, Notice("price_clipped", text, price.name))


def _kept(price: Price, last: Quote | None, why: str) -> Quote:
    good = last.last_good if last else None
    used = price.nominal if good is None else price.clipped(good)
    instead = f"the nominal {used:g} is used" if good is None else f"it is kept at {used:g}"
    text = f"the price {price.name} is bad ({why}), so {instead}"
    return Quote(used, good, Notice("price_bad", text, price.name))


def price_events(last: PriceMemory, now: PriceMemory) -> Iterator[Event]:
    for name, (_, _, fault) in now.quotes.items():
        if fault != (last.quotes[name].fault if name in last.quotes else NO_NOTICE):
            if fault:
                yield Event("price", fault.reworded(f"{fault}. {_REMEDIES[fault.code]}"), True)
            else:
                text = f"the price {name} is followed again"
                yield Event("price", Notice("price_good", text, name))
