"""The `selfopt-sim` command. Its modules import nothing heavy until a command runs."""

import gc
import io
import logging
import sys

import typer

from selfopt_sim.cli import operate, serve
from selfopt_sim.errors import BadInput, SimulatorError


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="A simulated DCS over OPC UA, and its operator. Start with: selfopt-sim serve tep",
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        add_completion=False,
        no_args_is_help=True,
    )
    app.command()(serve.serve)
    operate.register(app)
    return app


def main() -> None:
    gc.set_threshold(50_000)  # nearly all that the start makes lives on, so look for garbage seldom
    # In a Windows code page or an ASCII locale, a "≤" must not end the command.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # asyncua logs a traceback for each refused or vanished client; here those are routine.
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    try:
        build_app()(prog_name="selfopt-sim")
    except SimulatorError as error:
        sys.stderr.write(f"error: {error}\n")
        raise SystemExit(1 + isinstance(error, BadInput)) from None
    except ModuleNotFoundError as error:  # the agent's small install has no numba or scipy
        sys.exit(f"error: this needs {error.name}, which is not installed. Run: pip install .")
