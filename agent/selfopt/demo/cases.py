"""The worked examples that ship with selfopt."""

import shutil
from pathlib import Path

from selfopt.errors import BadInput, SelfoptError
from selfopt.files.schema import suggestion

_PACKAGE = Path(__file__).resolve().parents[1]
# What a run in the examples' own folder may have left there.
_NOT_EXAMPLES = ("__pycache__", ".*", "*.db", "*.db-*", "*.lock", "*.html")


def examples_folder() -> Path:
    """Inside the package when installed from a wheel; `config/` in a checkout."""
    packaged = _PACKAGE / "examples"
    return packaged if packaged.is_dir() else _PACKAGE.parents[1] / "config"


def case_names() -> list[str]:
    return sorted(path.name for path in examples_folder().iterdir() if path.is_dir())


def copy_case(name: str, folder: Path) -> list[Path]:
    """Copy an example's files into `folder`. Refuses before it would overwrite any."""
    name = name.replace("_", "-")
    if name not in case_names():
        raise BadInput(f"--case: there is no example {name!r}: {suggestion(name, case_names())}")
    sources = sorted(
        path
        for path in (examples_folder() / name).iterdir()
        if path.is_file() and not any(map(path.match, _NOT_EXAMPLES))
    )
    if folder.exists() and not folder.is_dir():
        raise BadInput(f"{folder}: is a file. Name a folder.")
    if taken := [path.name for path in sources if (folder / path.name).exists()]:
        raise BadInput(
            f"{folder}: already holds {', '.join(taken)}. Nothing was copied; name another folder."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return [Path(shutil.copyfile(path, folder / path.name)) for path in sources]
    except OSError as error:
        raise SelfoptError(f"{folder}: cannot be written: {error.strerror}.") from error
