"""The `selfopt` command: gathers the subcommands and turns errors into exit statuses."""

import atexit
import gc
import importlib
import io
import pkgutil
import re
import sys
from typing import Annotated

import typer

from selfopt.cli import commands
from selfopt.errors import BadInput, SelfoptError


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(version("selfopt"))
        raise typer.Exit


def build_app() -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )

    @app.callback()
    def selfopt(
        version: Annotated[
            bool, typer.Option("--version", callback=_show_version, help="Show the version.")
        ] = False,
    ) -> None:
        """Move a plant's setpoints to its cheapest operating point. Start with: selfopt demo"""

    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(app)
    return app


def main() -> None:
    # Imports make a few hundred thousand objects that live to the end. At Python's usual pace,
    # looking for garbage among them, now and at the exit, takes a quarter of a short command.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # In a Windows code page or an ASCII locale, a "≤" must not end the command.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app()(prog_name="selfopt")
    except SelfoptError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, BadInput) else 1)
    except ModuleNotFoundError as error:
        if (package := _dependency(error.name or "")) is None:
            raise
        sys.exit(
            f"error: this needs {package}, which is not installed. The agent's small install "
            f"leaves it out. Add it with pip, or install all of selfopt: pip install ."
        )


def _dependency(module: str) -> str | None:
    """The package among selfopt's requirements that provides this module."""
    from importlib.metadata import requires

    packages = (re.split(r"[^\w-]", line)[0] for line in requires("selfopt") or ())
    return next((p for p in packages if p.replace("-", "_") == module.partition(".")[0]), None)
