"""Each public Python name has a docstring with its arguments, and an example that runs."""

import ast
import doctest
import inspect
import pkgutil
import re
from contextlib import chdir, contextmanager
from itertools import pairwise
from pathlib import Path

import pytest
from pydantic import BaseModel

from tests.release.surface import IN_THE_MANUAL, RESULTS, SHOWN
from tests.support.commands import ROOT, selfopt_json
from tests.support.manual import PAGES, fences
from tests.support.simulator import simulator

SOURCES = {
    ".".join(path.relative_to(top).with_suffix("").parts).removesuffix(".__init__"): text
    for top in (ROOT / "agent", ROOT / "simulator_server")
    for path in sorted(top.glob("selfopt*/**/*.py"))
    if (text := path.read_text(encoding="utf-8"))
}
# A study's keys are checked against its page of the manual; the docstring has the main ones.
SHOWN_HERE = SHOWN | {"Study": ("model", "cost", "inputs", "disturbances", "measurements")}


def public_names():
    for module, text in SOURCES.items():
        if re.search(r"^__all__\b", text, re.MULTILINE):
            yield from (f"{module}:{name}" for name in pkgutil.resolve_name(module).__all__)
    # A method's example is that of its class.
    yield from (name for name in IN_THE_MANUAL if "." not in name.partition(":")[2])
    for fence in (x for page in PAGES for x in fences(page) if x.language == "python"):
        for node in ast.walk(ast.parse(fence.text)):
            if isinstance(node, ast.ImportFrom) and node.module in SOURCES:
                yield from (f"{node.module}:{alias.name}" for alias in node.names)


# One name for each thing, though it may be exported from several places.
PUBLIC = sorted({pkgutil.resolve_name(name): name for name in public_names()}.values())


def docstring(name):
    thing = pkgutil.resolve_name(name)
    if inspect.isclass(thing) or inspect.isfunction(thing):
        return inspect.cleandoc(thing.__doc__ or "")
    # A type alias cannot carry one, so its docstring follows it in the source.
    package, _, alias = name.partition(":")
    for text in (text for module, text in SOURCES.items() if module.startswith(package)):
        for first, second in pairwise(ast.parse(text).body):
            if ast.unparse(first).startswith(f"{alias} = ") and isinstance(second, ast.Expr):
                return inspect.cleandoc(ast.literal_eval(second.value))
    return ""


def arguments(thing):
    """What a caller gives or, for a result, reads."""
    if inspect.isclass(thing) and thing.__name__ in RESULTS & SHOWN_HERE.keys():
        return {x for x in SHOWN_HERE[thing.__name__] if not callable(getattr(thing, x, None))}
    if inspect.isclass(thing) and issubclass(thing, BaseModel):
        return set(thing.model_fields)
    if inspect.isfunction(thing) or (inspect.isclass(thing) and not issubclass(thing, Exception)):
        return set(inspect.signature(thing).parameters)
    return set()


def described(text, section):
    """The names in a NumPy-style section that have an indented description below them."""
    body = text.partition(f"\n{section}\n{'-' * len(section)}\n")[2].partition("\n\n")[0]
    entries = re.findall(r"^(\w+(?:, \w+)*)(?: : .+)?\n    \S", body, re.MULTILINE)
    return {name for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_its_arguments_and_an_example(name):
    text, wanted = docstring(name), arguments(pkgutil.resolve_name(name))
    assert text.partition("\n")[0].endswith("."), "begin with a sentence on one line"
    parameters = described(text, "Parameters")
    assert not wanted - parameters - described(text, "Attributes"), "these are not described"
    assert not parameters - wanted, "these are described but do not exist"
    examples = doctest.DocTestParser().get_examples(text.partition("\nExamples\n--------\n")[2])
    assert any(example.want for example in examples), "add an example that shows its output"
    assert not any(doctest.SKIP in example.options for example in examples)


@pytest.fixture(scope="module")
def starter(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docstrings") / "starter"
    selfopt_json("init", folder, "--case", "starter")
    selfopt_json("design", "study.toml", "--out", ".", cwd=folder)
    return folder


@contextmanager
def the_simulator_if_asked_for(text):
    """It takes a free port, so the agent file is pointed there."""
    if "selfopt-sim serve study.toml --speed 1000" not in text:
        yield
        return
    with simulator("study.toml", "--speed", "1000") as endpoint:
        agent = Path("agent.toml")
        tables, count = re.subn(r'opc\.tcp://[^"]+', endpoint, agent.read_text(encoding="utf-8"))
        assert count == 1
        agent.write_text(tables, encoding="utf-8")
        yield


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_an_example_gives_what_it_shows(name, starter):
    text, report = docstring(name), []
    # It starts with no names defined, as it does when it is pasted.
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    with chdir(starter), the_simulator_if_asked_for(text):
        failed, tried = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert tried and not failed, "".join(report)
