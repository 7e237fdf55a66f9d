"""What a program can rely on, observed from outside and written as one fact a line.

facts/ holds what these functions saw in release 0.1.0. They may be adapted when an internal name
moves; the facts are never edited.
"""

import asyncio
import dataclasses
import enum
import functools
import inspect
import io
import json
import os
import pkgutil
import re
import runpy
import sys
import typing
from contextlib import chdir, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import aiohttp
import numpy as np
import typer.main
from prometheus_client.parser import text_string_to_metric_families
from pydantic import BaseModel

from tests.support.simulator import simulator

FILES = Path(__file__).with_name("files")
FORMAT_1 = Path(__file__).parents[1] / "formats" / "1"

WITH_ALL = (
    *("selfopt", "selfopt.design", "selfopt.design.search", "selfopt.history"),
    *("selfopt.runtime.monitoring", "selfopt_sim.plants.tep", "selfopt_sim.plants.hda"),
    "selfopt_sim.plants.recycle",
)
IN_THE_MANUAL = (
    "selfopt.reports.design:write_design",
    "selfopt.runtime.agent:Agent",
    "selfopt.runtime.agent:Agent.run",
    "selfopt.runtime.setup:load_setup",
    "selfopt_sim.runfile:load_run",
    "selfopt_sim.plants:create_plant",
    "selfopt_sim.plants.column:steady_state",
    *(f"selfopt_sim.plants.williams_otto:{f}" for f in ("steady_state", "model_m1", "model_m2")),
)
# Only the library makes these, so their constructors are not promised.
RESULTS = {
    *("Assessment", "DesignResult", "RegionMap", "History", "Table", "SteadyPeriod"),
    *("TagSummary", "Study"),
}
# These also hold working data, which the manual calls internal.
SHOWN = {
    "Agent": ("run",),
    "Assessment": ("mean_loss", "yearly_value", "warnings", "as_dict"),
    "DesignResult": ("design", "saving", "yearly_saving", "warnings", "regions"),
    "RegionMap": ("axes", "regions", "grid", "points_solved", "warnings", "as_dict"),
}


def python_names(folder):
    names = [f"{m}:{name}" for m in WITH_ALL for name in pkgutil.resolve_name(m).__all__]
    yield from (f"{name} is in __all__" for name in names)
    for name in (*names, *IN_THE_MANUAL):
        thing = pkgutil.resolve_name(name)
        yield f"{name} exists"
        if typing.get_origin(thing) is typing.Literal:
            yield from (f"{name} may be {choice!r}" for choice in typing.get_args(thing))
        elif inspect.isclass(thing) and issubclass(thing, Exception):
            yield from (f"{name} is a {base.__name__}" for base in thing.__mro__[1:-2])
        elif inspect.isclass(thing):
            found = _attributes(thing)
            shown = SHOWN.get(thing.__name__, found)
            yield from (f"{name} has .{attribute}" for attribute in found if attribute in shown)
            if issubclass(thing, BaseModel) and thing.__name__ not in RESULTS:
                # The class's own signature changes once pydantic has built it, at its first use.
                yield from _arguments(name, functools.partial(thing.__init__, None))
            elif thing.__name__ not in RESULTS:
                yield from _arguments(name, thing)
        else:
            yield from _arguments(name, thing)

    import selfopt
    from selfopt.design import Axis, map_regions
    from selfopt_sim.runfile import load_run

    result = selfopt.simulate(FORMAT_1 / "run.toml")
    yield from (f"simulate() has .{attribute}" for attribute in _attributes(type(result)))
    study = selfopt.load_study(folder / "toy/study-map.toml")
    region = map_regions(study, [Axis("d"), Axis("e")], points=2).regions[0]
    yield from (f"a region has .{x}" for x in ("name", "description", "at") if hasattr(region, x))
    design = selfopt.load_design(FILES / "tep/design.json")
    yield from (f"load_design() has .{key}" for key in type(design).model_fields)
    run = load_run(FILES / "williams-otto/run-b-m1.toml")
    yield from (fact for fact in _arguments("load_run().build", run.build) if "seed" in fact)
    dcs = run.build(seed=2)
    for method in ("advance", "read", "write"):
        yield from _arguments(f"load_run().build().{method}", getattr(dcs, method))
    yield f"dcs.read gives {dcs.read(['FeedB.High'])}, and events {list(dcs.events)}"
    yield f"dcs.write gives {dcs.write('FeedB.SP', 99)}"


def _attributes(kind):
    names = set(dir(kind))
    if issubclass(kind, BaseModel):
        names = set(kind.model_fields)
    elif dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    elif issubclass(kind, tuple):
        names -= set(dir(tuple))
    return [name for name in names if not name.startswith("_")]


def _arguments(name, function):
    parameters = inspect.signature(function).parameters.values()
    required = [p.name for p in parameters if p.default is p.empty and p.kind < p.VAR_KEYWORD]
    yield f"{name} requires ({', '.join(required)})"
    for place, given in enumerate(parameters):
        yield f"{name} takes {given.name}"
        if given.kind <= given.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {given.name} in place {place}"
        if _is_plain(given.default):
            yield f"{name} takes {given.name}, by default {given.default!r}"


def _is_plain(value):
    return value is None or type(value) in (bool, int, float, str, tuple)


def commands(folder):
    for program, builder in (("selfopt", "selfopt.cli.main"), ("selfopt-sim", "selfopt_sim.cli")):
        group = typer.main.get_command(pkgutil.resolve_name(f"{builder}:build_app")())
        yield from _flags(program, group)
        for name, command in group.commands.items():
            yield from _flags(f"{program} {name}", command)


def _flags(name, command):
    yield f"{name} exists"
    arguments = [given for given in command.params if given.param_type_name == "argument"]
    yield from (f"{name} takes argument {place}" for place in range(len(arguments)))
    needed = [p.opts[0] if p not in arguments else "ARGUMENT" for p in command.params if p.required]
    yield f"{name} requires ({', '.join(sorted(needed))})"
    for given in command.params:
        for flag in [] if given in arguments else (*given.opts, *given.secondary_opts):
            yield f"{name} {flag} takes {'no' if given.is_flag else 'a'} value"
            if given.multiple:
                yield f"{name} {flag} may be repeated"
            if given.default is not None and not given.is_flag:
                default = getattr(given.default, "value", given.default)
                yield f"{name} {flag} is by default {default}"
            yield from (f"{name} {flag} may be {c}" for c in _choices(command, given))


def _choices(command, option):
    """As the help shows them, which outlasts Typer's own attributes."""
    shown = option.get_help_record(command.context_class(command))[0]
    listed = re.search(r"[<\[](.+\|.+)[>\]]", shown)
    return listed[1].split("|") if listed else ()


def file_keys(folder):
    import selfopt
    from selfopt.runtime.setup import load_setup
    from selfopt_sim.runfile import load_run

    for name, file in (
        ("study", selfopt.load_study(FORMAT_1 / "study.toml")),
        ("design", selfopt.load_design(FORMAT_1 / "design.json")),
        ("agent", load_setup(FORMAT_1 / "agent.toml").file),
        ("run", load_run(FORMAT_1 / "run.toml")),
    ):
        yield from _keys(f"{name}: ", type(file), ())


def _keys(path, kind, within):
    if typing.get_origin(kind) is typing.Literal:
        yield from (f"{path[:-1]} may be {choice!r}" for choice in typing.get_args(kind))
    elif inner := typing.get_args(kind):
        for part in inner:
            yield from _keys(path, part, within)
    elif inspect.isclass(kind) and issubclass(kind, enum.Enum):
        yield from (f"{path[:-1]} may be {choice.value!r}" for choice in kind)
    elif inspect.isclass(kind) and issubclass(kind, BaseModel) and kind not in within:
        kind.model_rebuild()
        for name, field in kind.model_fields.items():
            key = path + (field.alias or name)
            yield f"{key} is a key"
            if not field.is_required():
                yield f"{key} may be left out"
            if _is_plain(field.default) and field.default not in (None, (), ""):
                yield f"{key} is by default {field.default!r}"
            yield from _keys(f"{key}.", field.annotation, (*within, kind))


def command(line, package="selfopt"):
    """The JSON of a command, which runs in this process."""
    printed = io.StringIO()
    with patch.object(sys, "argv", [package, *line.split(), "--json"]), redirect_stdout(printed):
        try:
            runpy.run_module(package, run_name="__main__")
        except SystemExit as ended:
            assert not ended.code, f"{package} {line} ended with status {ended.code}"
    return json.loads(printed.getvalue())


def _paths(path, value):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from _paths(f"{path}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from _paths(f"{path}[]", inner)


def _answer(line, package="selfopt"):
    words = [word for word in line.split()[1:] if word in ("--history", "--seeds", "--pin")]
    return _paths(" ".join([package, line.split()[0], *words, ""]), command(line, package))


def _export(name, **columns):
    table = np.column_stack([np.arange(600), *columns.values()])
    np.savetxt(name, table, delimiter=",", header=",".join(["Time (min)", *columns]), comments="")


def json_keys(folder):
    with chdir(folder / "toy"):
        noise = np.random.default_rng(0).normal(0, 0.01, (3, 600))
        levels, x = np.repeat([0, 0.8, 0, -0.5], 150), np.maximum(np.arange(600) - 105, 0)
        x = -np.expm1(-x / 30)
        _export("operation.csv", d=levels + noise[0], u=np.full(600, 0.1))
        _export("steps.csv", u=np.arange(600) >= 100, y1=3 * x + noise[1], y2=x + noise[2])
        for line in (
            "init mine --case starter",
            "history operation.csv",
            "assess study.toml --workers 1",
            "assess study.toml --history operation.csv --workers 1",
            "design study.toml --out out --workers 1",
            "tune out/design.json steps.csv --cycle 1min --out tuned.json",
            "regions study-map.toml --out map --points 4 --workers 1",
            "select matrices.json --size 1-2",
            "plan study-table.toml --out runs.csv",
            "simulate ../williams-otto/run-laguerre.toml",
            "simulate ../williams-otto/run-laguerre.toml --seeds 0-0",
            "certificate pki",
        ):
            yield from _answer(line)
        for name in ("out/design.json", "map/regions.json"):
            written = json.loads(Path(name).read_bytes())
            yield from _paths(f"{Path(name).name} ", written)


def demo_keys(folder):
    with chdir(folder):
        yield from _answer("demo")


def node_ids(folder):
    from selfopt_sim.runfile import load_run

    for plant in (
        *(f'name = "tep", layer = "{layer}"' for layer in ("ricker", "larsson", "luyben")),
        *(f'name = "williams-otto", layer = "{layer}"' for layer in "ab"),
        *('name = "recycle"', 'name = "toy/study.toml"'),
    ):
        (folder / "run.toml").write_text(f'format = 1\nduration = "1h"\nplant = {{ {plant} }}\n')
        label = "/".join(plant.split('"')[1::2])
        for name, tag in load_run(folder / "run.toml").build().tags.items():
            yield f"{label} s={name} {tag.data_type}{' writable' * tag.writable}"


def served(folder):
    """What the simulated DCS and a running agent offer, and the commands that talk to them."""
    serve = ("williams-otto", "--layer", "b", "--lockstep", "3min", "--watchdog", "10min")
    with simulator(*serve) as endpoint, chdir(folder / "williams-otto"):
        agent = Path("agent-laguerre.toml")
        agent.write_text(agent.read_text().replace("opc.tcp://127.0.0.1:4840", endpoint))
        operate = f" --endpoint {endpoint}"
        for line in ("set FeedB 6", "disturb FeedA 1.8", "fault bias XA", "fault clear", "enable"):
            yield from _answer(line + operate, "selfopt_sim")
        yield from _answer("status" + operate, "selfopt_sim")
        found = command(f"browse {endpoint} *FeedB*")
        yield from _paths("selfopt browse ", found)
        yield from _answer(f"check {agent}")
        yield from asyncio.run(_watch(agent))
        yield from _answer("disable" + operate, "selfopt_sim")
        command("enable" + operate, "selfopt_sim")
        yield from _answer(f"run {agent} --cycles 2")
        yield from _answer(f"replay {agent} laguerre.db")
        for table in ("cycles", "writes", "events"):
            yield from _answer(f"export laguerre.db --table {table} --out {table}.csv")
            header = Path(f"{table}.csv").read_text("utf-8-sig").partition("\n")[0]
            yield from (f"export of {table} has the column {x}" for x in header.split(","))


async def _watch(path):
    from asyncua import Client

    from selfopt.runtime.agent import Agent
    from selfopt.runtime.monitoring import monitor
    from selfopt.runtime.setup import load_setup

    facts, setup = [], load_setup(path)
    async with Client(setup.file.plant.endpoint, timeout=60) as client:
        index = await client.get_namespace_index("urn:selfopt:sim")
        for method in await client.get_node(f"ns={index};s=Operator").get_methods():
            given = await (await method.get_child("0:InputArguments")).read_value()
            facts += [f"s={method.nodeid.Identifier}({', '.join(x.Name for x in given)})"]
    agent = Agent(setup)
    async with monitor(agent.status, "127.0.0.1:0") as url, aiohttp.ClientSession() as session:
        task = asyncio.create_task(agent.run())
        while agent.status.cycles < 45 and not task.done():  # by then ISOPE has a gradient
            await asyncio.sleep(0.02)
        for route in ("/metrics", "/", "/healthz", "/readyz", "/page.css", "/page.js"):
            async with session.get(url + route) as answer:
                facts += [f"GET {route} gives {answer.status} {answer.content_type}"]
                text = await answer.text()
            for family in text_string_to_metric_families(text if route == "/metrics" else ""):
                facts += [
                    f"{family.type} {sample.name}{{{','.join(sorted(sample.labels))}}}"
                    for sample in family.samples
                    if sample.name.startswith("selfopt_")
                ]
        agent.stop()
        await task
    return facts


def metrics(folder):
    """Also those that only some states show."""
    from selfopt.runtime.monitoring.metrics import METRICS

    return (f"selfopt_{name}{{{labels}}}" for name, (labels, *_) in METRICS.items())


OBSERVERS = (python_names, commands, file_keys, json_keys, node_ids, served, metrics, demo_keys)
RUNS = sorted(str(p.relative_to(FILES)).replace(os.sep, "/") for p in FILES.glob("*/run*.toml"))


def moves(run):
    """Every setpoint at a dozen moments of a run, and what the run came to."""
    import selfopt

    seen = []

    def observe(dcs):
        seen.append([dcs.plant.get(loop.name) for loop in dcs.plant.loops if loop.remote])

    result = selfopt.simulate(FILES / run, observe=observe)
    return {
        "writes": result.writes,
        "total_cost": result.total_cost,
        "setpoints": seen[:: -(len(seen) // 12)][::-1],
    }
