"""The Prometheus metrics. A value that is stale or unknown is left out, never shown as a number."""

from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import version
from itertools import accumulate, product
from math import isfinite
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from selfopt.control.loops import at_limit
from selfopt.control.modes import Mode
from selfopt.control.sample import Decision
from selfopt.control.supervision.review import KINDS
from selfopt.host.link import Result
from selfopt.runtime.cycle import UNSENT
from selfopt.runtime.monitoring.observer import DURATION_BUCKETS, Observer, Snapshot
from selfopt.runtime.status import Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
SIDES = ("low", "high")

# Name without `selfopt_` → labels and help. Those that end in _total are counters.
METRICS: dict[str, tuple[str, str]] = {
    "build_info": ("version", "The version of selfopt."),
    "configuration_info": (
        "method mode configuration design",
        "What the agent file asks for, and the hashes that the journal records.",
    ),
    "mode": ("mode", "1 for the mode that the agent is in, 0 for the others."),
    "healthy": ("", "1 while the agent's loop turns, as /healthz."),
    "connected": ("", "1 while the agent has a connection to the plant."),
    "ready": ("", "1 while the agent is connected and its cycles are current, as /readyz."),
    "cycle_period_seconds": ("", "The configured period, in plant time if there is a clock."),
    "cycles_total": ("", "Cycles run."),
    "missed_cycles_total": ("", "Cycles that were skipped or passed their deadline."),
    "last_cycle_timestamp_seconds": ("", "When the last cycle ended."),
    "last_good_cycle_timestamp_seconds": ("", "When the last cycle without trouble ended."),
    "reconnects_total": ("", "Connections to the plant after the first."),
    "reloads_total": ("result", "Reloads of the agent file."),
    "journal_faults_total": ("", "Failed attempts to write the journal."),
    "journal_writable": ("", "0 while the journal cannot be written, so that nothing moves."),
    "writes_total": ("setpoint result", "Setpoint writes."),
    "certificate_expiry_timestamp_seconds": ("role", "When each configured certificate ends."),
    "plant_cost": ("", "The cost tag."),
    "plant_time_seconds": ("", "The plant's clock at the last cycle."),
    "setpoint": ("setpoint", "The setpoint in force."),
    "setpoint_advice": ("setpoint", "The setpoint that an advisory agent would write."),
    "setpoint_limit": ("setpoint side", "The agent file's limit, narrowed by the operator's."),
    "setpoint_at_limit": ("setpoint side", "1 while the setpoint is at that limit."),
    "setpoint_blocked": ("setpoint", "1 while the setpoint cannot move: in local, or at fault."),
    "setpoint_restrained": ("setpoint", "1 while a guard, wind-up or a limit overrides the law."),
    "cv_error": ("cv", "The controlled variable c = H y - c₀, which is held at zero."),
    "measurement": ("measurement", "Each good measurement, after its filter."),
    "measurement_good": ("measurement", "1 while the measurement passes all its checks."),
    "price": ("price", "Each price as the design is given it."),
    "price_good": ("price", "0 while the price is bad, so that its last good value is kept."),
    "price_clipped": ("price", "1 while the price is outside the design's range."),
    "fallback_info": ("fallback", "The fallback in use. Absent on the main design."),
    "constraint_slack": ("constraint side", "The distance to its limit less the back-off."),
    "constraint_binding": ("constraint side", "1 while the constraint limits the optimum."),
    "constraint_unmet": ("constraint side", "1 while the inputs cannot meet the constraint."),
    "constraint_shadow_price": ("constraint side", "The fall in cost for each unit of easing."),
    "region_info": ("region", "The operating region in use, if the law has regions."),
    "pace_ratio": ("", "The economic loop's speed as a share of its tuning. Caution lowers it."),
    "supervision": ("finding", "1 while supervision has this finding, 0 for the others."),
    "measurement_distrusted": ("measurement finding", "1 while supervision sets it aside."),
    "model_disagreement": ("", "The readings' largest disagreement, in standard deviations."),
    "retreating": ("", "1 while the setpoints go to their retreat values, before a shed."),
    "guard_state": ("guard state", "1 while a guard is acting, blind, or unable to act."),
    "trial_state": ("state", "1 for where an on-off trial stands: on, off or over."),
    "trial_block": ("", "The number of the trial's block, from 1."),
    "trial_remaining_seconds": ("", "Until the trial ends, in plant time if there is a clock."),
    "isope_cost": ("", "ISOPE's estimate of the cost."),
    "isope_gradient": ("setpoint", "The estimated slope of the cost, per unit of the setpoint."),
    "isope_gradient_error": ("setpoint", "The standard error of that slope."),
    "isope_excitation_ratio": ("", "The strength of the test signal, from 0 to 1."),
    "isope_converged": ("", "1 while the search rests at an optimum."),
    "isope_upset": ("", "1 while the search waits for an upset to pass."),
    "isope_search_cost": ("", "The last search's cost above the settled cost, summed over hours."),
}
_GUARD_STATES = {"guard": "acting", "guard_blind": "blind", "guard_unable": "unable"}
_FIGURES = {
    "cost": "isope_cost",
    "gradient": "isope_gradient",
    "gradient_error": "isope_gradient_error",
    "excitation": "isope_excitation_ratio",
    "converged": "isope_converged",
    "upset": "isope_upset",
    "search_cost": "isope_search_cost",
}

# A metric's name, and its value or its values by label or labels.
Values = tuple[str, float | Mapping[Any, float | None] | None]


class Metrics(Collector):
    def __init__(self, observer: Observer) -> None:
        self._observer = observer
        self._version = version("selfopt")
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def exposition(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterable[Metric]:
        seen = self._observer.snapshot()
        values: list[Values] = [("build_info", {self._version: 1}), *_of_the_agent(seen)]
        if not seen.stale:
            values += _of_the_plant(seen.status)
        yield from (family for pair in values if (family := _family(*pair)).samples)
        bounds = [*map(str, DURATION_BUCKETS), "+Inf"]
        yield HistogramMetricFamily(
            "selfopt_cycle_duration_seconds",
            "Wall time of a cycle, from sending its read to the answer to its last write.",
            buckets=list(zip(bounds, accumulate(seen.durations), strict=True)),
            sum_value=seen.seconds_cycling,
        )


def _family(name: str, values: float | Mapping[Any, float | None] | None) -> Metric:
    labels, meaning = METRICS[name]
    kind = "counter" if name.endswith("_total") else "gauge"
    family = Metric(f"selfopt_{name}".removesuffix("_total"), meaning, kind)
    for key, value in values.items() if isinstance(values, Mapping) else [((), values)]:
        if value is not None and isfinite(value):
            texts = map(str, key if isinstance(key, tuple) else [key])
            named = dict(zip(labels.split(), texts, strict=True))
            family.add_sample(f"selfopt_{name}", named, float(value))
    return family


def _of_the_agent(seen: Snapshot) -> Iterator[Values]:
    status = seen.status
    setup, file = status.setup, status.setup.file
    hashes = setup.configuration_hash[:12], setup.design_hash[:12]
    yield "configuration_info", {(file.control.method, file.control.mode, *hashes): 1}
    yield "mode", {mode: mode is status.decision.mode for mode in Mode}
    yield "healthy", not seen.stopped
    yield "connected", seen.connected
    yield "ready", not seen.stale
    yield "cycle_period_seconds", file.cycle.period
    yield "cycles_total", status.cycles
    yield "missed_cycles_total", status.missed_cycles
    yield "last_cycle_timestamp_seconds", status.last_cycle
    yield "last_good_cycle_timestamp_seconds", status.last_good_cycle
    yield "reconnects_total", status.reconnects
    yield "journal_faults_total", status.journal_faults
    yield "journal_writable", not status.journal_fault
    yield "certificate_expiry_timestamp_seconds", seen.expiries
    # Counters start at zero, or increase() would miss the first refusal.
    yield "reloads_total", {result: status.reloads[result] for result in ("loaded", "refused")}
    kinds = product(file.setpoints, (*map(str, Result), UNSENT))
    yield "writes_total", {kind: status.writes[kind] for kind in kinds}


def _of_supervision(decision: Decision) -> Iterator[Values]:
    review = decision.review
    codes = {finding.code for finding in (*review.findings, *review.distrusted.values())}
    yield "pace_ratio", review.pace
    yield "supervision", {code: code in codes for code in KINDS}
    yield "measurement_distrusted", {(x, why.code): 1 for x, why in review.distrusted.items()}
    yield "model_disagreement", review.disagreement
    yield "retreating", decision.reason.code == "retreat"
    notes = [x.restraint for x in decision.loops.values() if x.restraint.code in _GUARD_STATES]
    yield "guard_state", {(name, _GUARD_STATES[x.code]): 1 for x in notes for name in x.about}


def _of_the_plant(status: Status) -> Iterator[Values]:
    decision, file = status.decision, status.setup.file
    if decision.mode is Mode.DISCONNECTED:  # it may have become so since it was judged
        return
    yield "plant_cost", status.cost
    yield "plant_time_seconds", status.cycle_time if file.cycle.clock else None
    yield "measurement", decision.values
    quality = dict.fromkeys(decision.values, 1) | dict.fromkeys(decision.faults, 0)
    yield "measurement_good", quality
    quotes = decision.prices.items()
    yield "price", {name: quote.used for name, quote in quotes}
    yield "price_good", {name: not quote.is_bad for name, quote in quotes}
    yield "price_clipped", {name: quote.fault.code == "price_clipped" for name, quote in quotes}

    # Just after a reload, the decision may name a setpoint that the file has lost.
    loops = {name: loop for name, loop in decision.loops.items() if name in file.setpoints}
    yield "setpoint", {name: loop.setpoint for name, loop in loops.items()}
    yield "setpoint_advice", decision.advice if decision.mode is Mode.ADVISORY else None
    yield "setpoint_blocked", {name: bool(loop.blocked) for name, loop in loops.items()}
    yield "setpoint_restrained", {name: bool(loop.restraint) for name, loop in loops.items()}
    limits, reached = {}, {}
    for name, loop in loops.items():
        if not loop.blocked:  # or the operator's limits have not been looked at
            for side, limit in zip(SIDES, loop.limits, strict=True):
                limits[name, side] = limit
                reached[name, side] = at_limit(file.setpoints[name], loop) == side
    yield "setpoint_limit", limits
    yield "setpoint_at_limit", reached

    yield from _of_supervision(decision)
    if block := decision.trial:
        state = "over" if block.over else "on" if block.on else "off"
        yield "trial_state", {one: one == state for one in ("on", "off", "over")}
        yield "trial_block", None if block.over else block.number + 1
        yield "trial_remaining_seconds", max(block.trial_ends - status.cycle_time, 0.0)

    proposal = decision.proposal
    yield "cv_error", proposal.errors
    if proposal.fallback and not proposal.hold:
        yield "fallback_info", {proposal.fallback: 1}
    kept = {(state.name, state.side): state for state in proposal.constraints}
    yield "constraint_slack", {key: state.slack for key, state in kept.items()}
    yield "constraint_binding", {key: state.binds for key, state in kept.items()}
    yield "constraint_unmet", {key: not state.met for key, state in kept.items()}
    yield "constraint_shadow_price", {key: state.price for key, state in kept.items()}
    yield "region_info", {proposal.region: 1} if proposal.region else None
    for figure, name in _FIGURES.items():
        by_loop = proposal.figures.get(figure, {})
        yield name, by_loop if METRICS[name][0] else by_loop.get("")
