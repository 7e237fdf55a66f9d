"""Commissioning: connect, write nothing, and say all that is wrong at once."""

import math
import time
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

from selfopt.control.loops import tolerance
from selfopt.control.number_types import resolution
from selfopt.control.reading import NOT_A_FLAG, PINNED, Reading
from selfopt.control.sample import Decision, Sample
from selfopt.control.sensors import usable, why_unusable
from selfopt.control.step import Controller
from selfopt.control.supervision.review import KINDS
from selfopt.control.tags import parse_tag
from selfopt.host.fitness import console_faults, describe_faults, node_faults
from selfopt.host.link import LinkError, NodeInfo
from selfopt.host.setup import Setup
from selfopt.runtime.accept import keys_of
from selfopt.runtime.opcua.link import OpcUaLink
from selfopt.runtime.opcua.plant_link import link_to_inspect


@dataclass(frozen=True)
class TagReport:
    key: str
    node: str
    exists: bool
    type: str
    writable: bool
    quality: str
    value: float | None
    unit: str
    limits: tuple[float, float] | None


@dataclass
class CheckReport:
    endpoint: str
    tags: list[TagReport]
    faults: list[str]
    warnings: list[str]
    # The agent file itself must change, as against something in the plant.
    file_at_fault: bool
    c: dict[str, float] = field(default_factory=dict)
    # Setpoint → in force, and after one period.
    first_move: dict[str, dict[str, float]] = field(default_factory=dict)
    # Which combination c is of: empty for the main one, and for a design with one region.
    fallback: str = ""
    region: str = ""
    heading: dict[str, float | None] = field(default_factory=dict)
    # Those at which c was worked out.
    prices: dict[str, float] = field(default_factory=dict)


async def check(setup: Setup) -> CheckReport:
    link, spares, warnings, changed = await _connect(setup)
    try:
        readings = setup.controller.flags.apply(await link.read())
    finally:
        await link.close()
    file = setup.file
    unfit = node_faults(file, link.nodes)
    report = CheckReport(
        endpoint=link.endpoint,
        tags=[
            _tag(setup, key, node, link.nodes[node], readings[node])
            for key, node in file.named_nodes()
        ],
        faults=[*changed, *describe_faults(file, unfit)],
        warnings=[*warnings, *setup.warnings, *_warnings(setup, link.nodes), *_slips(setup)],
        file_at_fault=bool(unfit) or any(r.fault == NOT_A_FLAG for r in readings.values()),
    )
    report.warnings += console_faults(file, link.nodes)
    decision = _rehearse(setup, readings, link.nodes)
    bad = {f"measurements.{name}.node": fault for name, fault in decision.faults.items()}
    for name, quote in decision.prices.items():
        if quote.fault and file.prices[name].node:
            bad[f"prices.{name}.node"] = quote.fault
    bad |= {tag.key: tag.quality for tag in report.tags if tag.quality != "good"}
    report.faults += describe_faults(file, {k: why for k, why in bad.items() if k not in unfit})
    if decision.proposal.hold and not report.faults:
        report.faults.append(f"the agent would hold: {decision.proposal.hold}")
    for finding in decision.review.findings:
        if finding != decision.proposal.hold:
            report.warnings.append(f"{finding}. {KINDS[finding.code].remedy}")
    for spare in spares:
        lines = describe_faults(file, node_faults(file, spare.nodes))
        report.faults += [f"on {spare.endpoint}: {line}" for line in lines]
    for name, loop in decision.loops.items():
        if any(key.startswith(f"setpoints.{name}.") for key in (*unfit, *bad)):
            continue
        if note := loop.blocked or loop.restraint:
            serious = loop.blocked and loop.alarm
            (report.faults if serious else report.warnings).append(f"setpoints.{name}: {note}")
        if loop.setpoint is not None and not decision.proposal.hold:
            to = decision.advice.get(name, loop.setpoint)
            report.first_move[name] = {"from": loop.setpoint, "to": to}
            report.heading[name] = decision.heading(name)
    report.prices = {name: quote.used for name, quote in decision.prices.items()}
    report.c = dict(decision.proposal.errors)
    report.fallback, report.region = decision.proposal.fallback, decision.proposal.region
    return report


async def _connect(setup: Setup) -> tuple[OpcUaLink, list[OpcUaLink], list[str], list[str]]:
    """An open link without write access, closed ones to the other endpoints, the failures to
    connect, and a line for each node whose identity has changed.

    Every endpoint is tried, so that an unfit backup is found before it is needed.
    """
    links, failures, changed = [], [], []
    for endpoint in setup.file.plant.endpoints:
        try:
            link, changes = await link_to_inspect(setup, endpoint)
        except LinkError as error:
            failures.append(str(error))
            continue
        links.append(link)
        changed += [
            f"{', '.join(keys_of(setup, change))}: on {endpoint}, {change}. Correct the id, or "
            f"accept the change: selfopt accept {setup.path}"
            for change in changes
        ]
    if not links:
        raise LinkError("; ".join(failures))
    for spare in links[1:]:
        await spare.close()
    return links[0], links[1:], failures, changed


def _tag(setup: Setup, key: str, node: str, info: NodeInfo, reading: Reading) -> TagReport:
    table, _, rest = key.partition(".")
    name, _, part = rest.rpartition(".")
    limits = None
    if table == "measurements" and part == "node":
        limits = setup.file.measurements[name].range
        if setup.file.measurements[name].accept_pinned and reading.fault in PINNED:
            reading = reading._replace(fault="")
    elif table == "setpoints" and part == "node":
        limits = setup.file.setpoints[name].limits
    quality = "good" if usable(reading) is not None else why_unusable(reading)
    if table == "measurements" and limits and quality == "good":
        quality = "good" if limits[0] <= reading.value <= limits[1] else "outside its range"
    value = float(reading.value) if math.isfinite(reading.value) else None
    exists = bool(info.data_type) or not info.problem
    return TagReport(
        key, node, exists, info.data_type, info.writable, quality, value, info.unit, limits
    )


def _rehearse(
    setup: Setup, readings: Mapping[str, Reading], nodes: Mapping[str, NodeInfo]
) -> Decision:
    """The advice after one period on these very readings, by the agent's own step."""
    file = setup.file
    advisory = file.model_copy(
        update={"control": file.control.model_copy(update={"mode": "advisory"})}
    )
    own = setup.controller
    controller = Controller(advisory, own.law, own.supervisor, own.prices.followed)
    types = {node: nodes[node].data_type or "Double" for node in file.written_nodes().values()}
    state, now = controller.start(), time.time()
    for when in (now - file.cycle.period, now):
        # Restamped: one read cannot show whether a timestamp moves.
        restamped = {
            node: reading if reading.stamp is None else reading._replace(stamp=when)
            for node, reading in readings.items()
        }
        state, decision = controller.step(state, Sample(when, restamped, types))
    return decision


def _warnings(setup: Setup, nodes: Mapping[str, NodeInfo]) -> list[str]:
    file, found = setup.file, []
    if file.control.mode == "advisory":
        found += [
            f"{key}: this user may not write {node}, which active mode will need"
            for key, node in file.written_nodes().items()
            if not nodes[node].problem and not nodes[node].writable
        ]
    if file.handshake.standby and not file.handshake.active:
        found.append(
            "handshake.standby: without active, the other agent sheds by falling silent, and "
            "this one may take that for a failure and take over; add an active tag"
        )
    for name, tag in file.setpoints.items():
        if tag.working in (None, tag.node):
            found.append(
                f"setpoints.{name}: without working as a tag of its own, the DCS must make "
                f"{tag.node} track the setpoint in force while the agent is off, or enabling it "
                "will bump the loop"
            )
        node = parse_tag(tag.node)
        largest = max(abs(node.raw(limit)) for limit in tag.limits)
        step = abs(node.scale) * resolution(largest, nodes[tag.node].data_type)
        if tag.max_rate * file.cycle.period < step:
            found.append(
                f"setpoints.{name}: one period at max_rate is less than a "
                f"{nodes[tag.node].data_type} can show, so it may never move"
            )
        elif tag.max_rate * file.cycle.period <= tolerance(tag):
            found.append(
                f"setpoints.{name}: one period at max_rate is within the tolerance of "
                f"{tolerance(tag):.2g}, so a write without effect would go unnoticed; "
                "give a lower tolerance"
            )
    if setup.design is not None:
        for name in setup.design.measurements:
            slow = file.measurements[name].updates_every
            if slow and slow > min(setup.design.ti_seconds):
                found.append(
                    f"measurements.{name}: it updates more slowly than the design's integral "
                    "time, so the loop may oscillate"
                )
    return found


def _slips(setup: Setup) -> list[str]:
    """What is allowed, but is more often a line that was copied and not edited."""
    file, found = setup.file, []
    first_user: dict[tuple[str, Hashable], str] = {}
    for key, node in file.named_nodes():
        table, part = key.partition(".")[0], key.rpartition(".")[2]
        if (table, part) == ("measurements", "node") or part == "working":
            spec = parse_tag(node)
            same = file.plant.canonical(node), spec.index, spec.field
            other = first_user.setdefault((table, same), key)
            if other != key:
                found.append(f"{key}: {node} is also {other}; is one of them meant to differ?")
    nominal = setup.design.origin.nominal if setup.design else {}
    for name, tag in file.setpoints.items():
        best = nominal.get(name)
        if best is not None and not tag.limits[0] <= best <= tag.limits[1]:
            found.append(
                f"setpoints.{name}.limits: they leave out the design's nominal optimum, {best:.5g}"
            )
    return found
