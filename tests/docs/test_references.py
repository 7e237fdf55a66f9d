"""The manual and the product name the same commands, flags, functions and files."""

import re

import pytest
import typer.main

import selfopt
from selfopt.cli.main import build_app
from selfopt_sim.cli import build_app as build_simulator_app
from tests.support.commands import ROOT
from tests.support.manual import PAGES, command_lines, fences, prose

MANUAL = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
FLAGS = {
    f"{program} {name}": {flag for x in command.params for flag in x.opts if flag.startswith("--")}
    for program, app in (("selfopt", build_app()), ("selfopt-sim", build_simulator_app()))
    for name, command in typer.main.get_command(app).commands.items()
}


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page_and_real_make_targets():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []
    targets = set(re.findall(r"(?m)^(\w+):", (ROOT / "Makefile").read_text()))
    assert {"demo", "test"} <= set(re.findall(r"(?m)(?:^|`)make (\w+)", MANUAL)) <= targets


def test_every_command_that_the_manual_shows_exists_with_its_flags():
    code = [fence.text for page in PAGES for fence in fences(page)]
    code += [span for page in PAGES for span in re.findall(r"`([^`]*)`", prose(page))]
    lines = "\n".join(command_lines("\n".join(code)))
    shown = re.findall(r"(?m)^(?:\$ )?(selfopt(?:-sim)? [a-z]+)([^#\n]*)", lines)
    assert len(shown) > 50
    for command, rest in shown:
        assert set(re.findall(r"--[a-z-]+", rest)) <= FLAGS[command], command + rest


@pytest.mark.parametrize("command", FLAGS)
def test_every_command_and_flag_is_in_the_manual(command):
    assert re.search(rf"[` ]{command.split()[1]}[` ]", (ROOT / "docs/commands.md").read_text())
    # The flags for reading a data file are listed once, under the names of their keys.
    spellings = {flag: (flag, f"`{flag[2:].replace('-', '_')}`") for flag in FLAGS[command]}
    assert [flag for flag, ways in spellings.items() if not any(x in MANUAL for x in ways)] == []


def test_the_python_interface_loads_and_is_in_the_manual():
    page = (ROOT / "docs/commands.md").read_text()
    for name in selfopt.__all__:
        assert callable(getattr(selfopt, name)) and f"`{name}" in page
    with pytest.raises(AttributeError, match="nothing"):
        selfopt.nothing  # noqa: B018
