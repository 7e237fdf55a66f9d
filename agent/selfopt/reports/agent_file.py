"""A first agent file for a design: advisory, with the simulated DCS's node ids."""

import json
import os
import re
from pathlib import Path

from selfopt.core.design import Design
from selfopt.design.study.schema import Study
from selfopt.files.quantities import format_duration

# Without a tuned period, so many cycles to the shortest integral time.
_CYCLES_PER_TI = 60
# A setpoint may cross its range in so many of the longest integral time.
_CROSSING_TIS = 4
_LOOP_TAGS = {"node": "RemoteSP", "working": "SP", "remote": "Remote", "low": "Low", "high": "High"}


def agent_file_text(study: Study, design: Design, design_path: Path, path: Path) -> str:
    designs = [own for own in design.by_region if own]
    tis = [ti for own in designs for ti in own.ti_seconds]
    period = design.origin.tuning.period_seconds or min(tis) / _CYCLES_PER_TI
    spares = [name for own in designs for spare in own.fallbacks for name in spare.measurements]
    lines = [
        "# The node ids are those of `selfopt-sim serve STUDY`. For a real DCS, put in its",
        "# address, security and node ids, remove `clock`, narrow the limits, and give each",
        "# measurement a range.",
        "format = 1",
        '\n[plant]\nendpoint = "opc.tcp://127.0.0.1:4840"',
        'namespace = "urn:selfopt:sim"\nsecurity = "none"',
        f'\n[cycle]\nperiod = "{_duration(period)}"\nclock = "s=Time"\ncost = "s=Cost"',
        f'\n[control]\nmethod = "soc"\ndesign = {_text(_seen_from(path, design_path))}',
        'mode = "advisory"                   # writes nothing until this says "active"',
        '\n[handshake]\nenable = "s=Agent.Enable"',
        'heartbeat = "s=Agent.Heartbeat"\nactive = "s=Agent.Active"',
    ]
    for name in design.all_inputs:
        low, high = study.inputs[name].limits
        per_hour = 3600 * (high - low) / (_CROSSING_TIS * max(tis))
        lines.append(f"\n[setpoints.{_key(name)}]")
        lines += [f"{key} = {_text(f's={name}.{tag}')}" for key, tag in _LOOP_TAGS.items()]
        lines.append(f'limits = [{low!r}, {high!r}]\nmax_rate = "{float(f"{per_hour:.2g}"):g}/h"')
        if (nominal := design.origin.nominal.get(name)) is not None:
            nominal = min(max(float(f"{nominal:.5g}"), low), high)
            lines.append(
                f"retreat = {nominal!r}  # where it goes before a shed: the nominal optimum"
            )
    lines.append("\n[measurements]")
    witnesses = design.supervision.measurements if design.supervision else ()
    for name in dict.fromkeys([*design.all_measurements, *spares, *witnesses]):
        remark = "  # for fallbacks" if name in spares else "  # to check the others against"
        remark = "" if name in design.all_measurements else remark
        lines.append(f"{_key(name)} = {{ node = {_text(f's={name}')} }}{remark}")
    for price in design.prices:
        lines.append(f"\n[prices.{_key(price.name)}]")
        lines.append(f"node = {_text(f's={price.name}')}  # or value = {price.nominal!r}")
    lines.append('\n[journal]\npath = "journal.db"\n\n[monitoring]\nlisten = "127.0.0.1:9464"\n')
    return "\n".join(lines)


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
