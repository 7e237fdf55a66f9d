"""What each limit costs: its shadow price, and the back-off that it has and needs."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.optimize import nnls

from selfopt.core.constraints import Constraint
from selfopt.core.notices import Notice
from selfopt.design.solve.problem import Limit
from selfopt.design.solve.reference import Reference
from selfopt.design.structure.linearised import Linearised

# A back-off covers so many standard deviations of its sensor's static error.
SIGMAS = 3.0


@dataclass(frozen=True)
class LimitPrice:
    """Prices are the fall in cost for each unit by which the limit is eased."""

    limit: Limit
    held_by: str
    nominal_price: float
    # Over the design's scenarios, if the agent keeps the limit. The price is zero where it is idle.
    active_share: float | None = None
    mean_price: float | None = None
    # The two parts of the back-off that it needs.
    for_sensor: float | None = None
    for_lag: float | None = None

    @property
    def suggested(self) -> float | None:
        if self.for_sensor is None or self.for_lag is None:
            return None
        return self.for_sensor + self.for_lag

    def cost_of(self, back_off: float | None) -> float | None:
        price = self.nominal_price if self.mean_price is None else self.mean_price
        return None if back_off is None else price * back_off

    def as_dict(self) -> dict[str, Any]:
        limit = self.limit
        return {"name": limit.name, "side": limit.side} | asdict(self) | {
            "limit": limit.bound,
            "back_off": limit.back_off,
            "back_off_cost": self.cost_of(limit.back_off),
            "suggested_back_off": self.suggested,
            "suggested_back_off_cost": self.cost_of(self.suggested),
        }  # fmt: skip


def price_limits(
    reference: Reference, data: Linearised | None = None, tuned: Sequence[Constraint] = ()
) -> list[LimitPrice]:
    """Each limit that is ever active, and each constraint that the agent keeps."""
    problem, nominal = reference.problem, dict[Limit, float]()
    if held := reference.held:
        easing = np.array([x.sign * reference.gains[x.row] for x in held]) * problem.scale
        prices = nnls(easing.T, reference.gains[problem.cost_row] * problem.scale)[0]
        nominal = dict(zip(held, prices.tolist(), strict=True))
    found = {limit: LimitPrice(limit, "plant", price) for limit, price in nominal.items()}
    for index, limit in enumerate(data.limits if data else []):
        assert data is not None
        share, price = (float(data.probability @ x[:, index]) for x in (data.active, data.prices))
        needs = _back_off(data, index, tuned[index]) if index < len(tuned) else ()
        if needs or data.active[:, index].any():
            at_nominal = nominal.get(limit, 0.0)
            found[limit] = LimitPrice(limit, "agent", at_nominal, round(share, 6), price, *needs)
    return list(found.values())


def _back_off(data: Linearised, index: int, tuned: Constraint) -> tuple[float, float]:
    """A PI loop trails a ramp by the ramp's rate times ti/kc."""
    limit, study = data.limits[index], data.reference.study
    error = study.measurements[limit.name].error_at(limit.bound)
    # How far the disturbances move the variable by themselves, from one end of their ranges to the
    # other: the part of its change between the optima that the inputs' moves do not explain.
    u = data.values[:, data.ownership.loops.moved]
    gains = (data.gains[:, limit.row] + data.gains[-1, limit.row]) / 2
    swing = np.ptp(data.values[:, limit.row] - (gains * (u - u[-1])).sum(axis=1))
    trail = float(swing) / study.tuning.ramp * tuned.ti_seconds / tuned.kc
    return SIGMAS * error, trail if trail > 1e-3 * error else 0.0


def back_off_warnings(prices: Sequence[LimitPrice], unit: str) -> list[Notice]:
    warnings = []
    for each in prices:
        limit, wanted = each.limit, each.suggested
        if each.active_share and wanted and limit.back_off < 0.9 * wanted:
            cost = f"{_rough(each.cost_of(wanted - limit.back_off))} {unit}".strip()
            parts = _rough(each.for_sensor), _rough(each.for_lag)
            text = (
                f"{limit} binds with a back-off of {limit.back_off:g}, so the true value may pass "
                f"it. Its sensor's error calls for {parts[0]} and its loop's lag for {parts[1]}. "
                f"constraints.{limit.name}.back_off = {_rough(wanted)} would cost {cost} more."
            )
            warnings.append(Notice("back_off", text, limit.name))
    return warnings


def _rough(value: float | None) -> str:
    return f"{float(f'{value:.2g}'):g}"
