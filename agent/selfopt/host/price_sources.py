"""Whether an agent file supplies the prices that its design follows."""

from collections.abc import Sequence

from selfopt.control.prices import quote
from selfopt.control.settings import StepSettings
from selfopt.core.formula import Price
from selfopt.core.notices import Notice
from selfopt.errors import BadInput


def check_prices(settings: StepSettings, followed: Sequence[Price]) -> tuple[Notice, ...]:
    """Raises `BadInput` for what is missing or ambiguous, and returns warnings."""
    sources, names = settings.prices, [price.name for price in followed]
    if sources and settings.control.design is None:
        raise BadInput(
            "prices: only a design follows prices. For ISOPE, list the price's tag under "
            "[measurements] and use it in isope.cost"
        )
    if absent := [price for price in followed if price.name not in sources]:
        raise BadInput(
            f"prices: the design in {settings.control.design} follows "
            f"{', '.join(price.name for price in absent)}. Add a [prices.NAME] table for each, "
            f"with its node or with a value such as {absent[0].nominal:g}"
        )
    for name in (name for name in names if name in settings.measurements):
        raise BadInput(f"measurements.{name}: is also a price; rename the measurement")
    warnings = [
        Notice("price_unused", f"prices.{name}: the design does not follow this price", name)
        for name in sources
        if name not in names
    ]
    for price in followed:
        value = sources[price.name].value
        if value is not None and (fault := quote(price, value).fault):
            warnings.append(fault.reworded(f"prices.{price.name}.value: {fault}"))
    return tuple(warnings)
