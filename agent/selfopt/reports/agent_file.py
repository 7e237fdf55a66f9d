"""A first agent file for a design: advisory, with the simulated DCS's node ids."""

import json
import os
import re
from pathlib import Path

from selfopt.core.design import Design
from selfopt.design.study.schema import Study
from selfopt.errors import BadInput
from selfopt.files.quantities import format_duration

# Without a tuned period, so many cycles to the shortest integral time.
_CYCLES_PER_TI = 60
# A setpoint may cross its range in so many of the longest integral time.
_CROSSING_TIS = 4
# For ISOPE: a plant settles in so many lags, or else is guessed to in so many seconds.
_SETTLING_LAGS, _GUESSED_SETTLING = 4, 3600.0
_CYCLES_PER_SETTLING, _CROSSING_SETTLINGS = 32, 3
_CLOSING = '\n[journal]\npath = "journal.db"\n\n[monitoring]\nlisten = "127.0.0.1:9464"\n'
_LOOP_TAGS = {"node": "RemoteSP", "working": "SP", "remote": "Remote", "low": "Low", "high": "High"}


def agent_file_text(study: Study, design: Design, design_path: Path, path: Path) -> str:
    designs = [own for own in design.by_region if own]
    tis = [ti for own in designs for ti in own.ti_seconds]
    period = design.origin.tuning.period_seconds or min(tis) / _CYCLES_PER_TI
    spares = [name for own in designs for spare in own.fallbacks for name in spare.measurements]
    lines = _opening(period, f'method = "soc"\ndesign = {_text(_seen_from(path, design_path))}')
    for name in design.all_inputs:
        lines += _setpoint(study, design, name, crossing=_CROSSING_TIS * max(tis))
    lines.append("\n[measurements]")
    witnesses = design.supervision.measurements if design.supervision else ()
    for name in dict.fromkeys([*design.all_measurements, *spares, *witnesses]):
        remark = "  # for fallbacks" if name in spares else "  # to check the others against"
        remark = "" if name in design.all_measurements else remark
        lines.append(f"{_key(name)} = {{ node = {_text(f's={name}')} }}{remark}")
    for price in design.prices:
        lines.append(f"\n[prices.{_key(price.name)}]")
        lines.append(f"node = {_text(f's={price.name}')}  # or value = {price.nominal!r}")
    return "\n".join([*lines, _CLOSING])


def isope_file_text(study: Study, design: Design) -> str:
    """ISOPE moves every input but those with which the plant holds a limit."""
    fits = design.origin.tuning.fits or ()
    settling = max((x.delay_seconds + _SETTLING_LAGS * x.lag_seconds for x in fits), default=0.0)
    remark = "from the study's dynamics" if settling else "a guess: step a setpoint and watch"
    settling = settling or _GUESSED_SETTLING
    period = float(f"{settling / _CYCLES_PER_SETTLING:.1g}")
    lines = _opening(period, 'method = "isope"')
    # An input that merely sits on its own limit is ISOPE's to move.
    held = [limit for limit in design.held if limit.name in study.constraints]
    for name in (name for name in study.inputs if name not in {limit.input for limit in held}):
        lines += _setpoint(study, design, name, crossing=_CROSSING_SETTLINGS * settling)
    cost = "Cost"
    while cost in {*study.measurements, *study.inputs}:
        cost += "_"
    lines.append(f'\n[isope]\ncost = "{cost}"  # or a formula of the measurements')
    lines.append(f'settling_time = "{format_duration(settling)}"  # {remark}')
    limits = {n: x for n, x in study.constraints.items() if n not in {limit.name for limit in held}}
    if unseen := [name for name in limits if name not in {*study.measurements, *study.inputs}]:
        raise BadInput(
            f"--agent-method: ISOPE can keep only a limit that it can see. Add {', '.join(unseen)} "
            "to the study's [measurements]. The design was written; the agent file was not."
        )
    for name, limit in limits.items():
        lines.append(f"\n[isope.constraints.{_key(name)}]")
        given = {"min": limit.min, "max": limit.max, "back_off": limit.back_off}
        lines += [f"{key} = {value!r}" for key, value in given.items() if value is not None]
    lines.append(f'\n[measurements]\n{cost} = {{ node = "s=Cost" }}')
    lines += [
        f"{_key(name)} = {{ node = {_text(f's={name}')} }}"
        for name in limits
        if name in study.measurements
    ]
    return "\n".join([*lines, _CLOSING])


def _opening(period: float, control: str) -> list[str]:
    return [
        "# The node ids are those of `selfopt-sim serve STUDY`. For a real DCS, put in its",
        "# address, security and node ids, remove `clock`, narrow the limits, and give each",
        "# measurement a range.",
        "format = 1",
        '\n[plant]\nendpoint = "opc.tcp://127.0.0.1:4840"',
        'namespace = "urn:selfopt:sim"\nsecurity = "none"',
        f'\n[cycle]\nperiod = "{_duration(period)}"\nclock = "s=Time"\ncost = "s=Cost"',
        f"\n[control]\n{control}",
        'mode = "advisory"                   # writes nothing until this says "active"',
        '\n[handshake]\nenable = "s=Agent.Enable"',
        'heartbeat = "s=Agent.Heartbeat"\nactive = "s=Agent.Active"',
    ]


def _setpoint(study: Study, design: Design, name: str, crossing: float) -> list[str]:
    """`crossing` is the seconds in which it may cross its range."""
    low, high = study.inputs[name].limits
    per_hour = 3600 * (high - low) / crossing
    lines = [f"\n[setpoints.{_key(name)}]"]
    lines += [f"{key} = {_text(f's={name}.{tag}')}" for key, tag in _LOOP_TAGS.items()]
    lines.append(f'limits = [{low!r}, {high!r}]\nmax_rate = "{float(f"{per_hour:.2g}"):g}/h"')
    if (nominal := design.origin.nominal.get(name)) is not None:
        nominal = min(max(float(f"{nominal:.5g}"), low), high)
        lines.append(f"retreat = {nominal!r}  # where it goes before a shed: the nominal optimum")
    return lines


def _duration(seconds: float) -> str:
    return format_duration(seconds) if seconds % 60 == 0 and seconds < 3600 else f"{seconds:g}s"


def _seen_from(file: Path, target: Path) -> str:
    try:
        return Path(os.path.relpath(target.resolve(), file.resolve().parent)).as_posix()
    except ValueError:  # on another Windows drive
        return target.resolve().as_posix()


def _text(text: str) -> str:
    """A JSON string is a TOML string, but for the delete character."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _text(name)
