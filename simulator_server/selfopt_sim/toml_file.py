"""A user's TOML file, checked against a schema."""

import re
import tomllib
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from selfopt_sim.errors import BadInput
from selfopt_sim.text import read_lines

MAX_PROBLEMS_SHOWN = 10
MAX_KEY_DOTS = 32
_QUOTED = re.compile(r""""(?:[^"\\]|\\.)*+"?|'[^']*+'?|#.*""")
Schema = TypeVar("Schema", bound=BaseModel)


def load_toml(path: Path, schema: type[Schema]) -> Schema:
    """Validators find the file's folder in their context, under "folder"."""
    text = "\n".join(read_lines(path))
    # tomllib needs memory in the square of a key's dotted parts. A key lies within one line.
    for number, line in enumerate(text.split("\n"), start=1):
        if any(piece.count(".") > MAX_KEY_DOTS for piece in _QUOTED.sub("", line).split(",")):
            raise BadInput(f"{path}: line {number}: a key has over {MAX_KEY_DOTS} dotted parts.")
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise BadInput(f"{path}: not valid TOML: {error}") from None
    if "handshake" in tables:
        raise BadInput(f"{path}: is an agent file; give it to `selfopt run`.")
    if "duration" in tables and "duration" not in schema.model_fields:
        raise BadInput(f"{path}: is a run file; serve it with --schedule.")
    try:
        return schema.model_validate(tables, context={"folder": path.parent})
    except ValidationError as error:
        lines = []
        for problem in error.errors()[:MAX_PROBLEMS_SHOWN]:
            steps = (
                f".{step}" if isinstance(step, str) else f"[{step}]" for step in problem["loc"]
            )
            what = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
            what = "is missing; add it" if problem["type"] == "missing" else what
            lines.append(": ".join(filter(None, (str(path), "".join(steps)[1:], what))))
        raise BadInput("\n".join(lines)) from None
