"""Options that serving and operating share."""

from pathlib import Path
from typing import Annotated

from typer import Option

from selfopt_sim.errors import BadInput
from selfopt_sim.text import seconds_in

DEFAULT_PORT = 4840

Json = Annotated[bool, Option("--json", help="Print one JSON value on stdout.")]
PrivateKey = Annotated[
    Path | None, Option(help="The key of --certificate. Default: beside it, ending in .key.")
]
PasswordFile = Annotated[
    Path | None, Option(help="Holds the password of --user. Default: $SELFOPT_SIM_PASSWORD.")
]


def duration(flag: str, text: str) -> float:
    try:
        seconds = seconds_in(text)
    except BadInput as error:
        raise BadInput(f"{flag}: {error}") from None
    if seconds < 0.001:
        raise BadInput(f"{flag}: must be at least 1ms")
    return seconds
