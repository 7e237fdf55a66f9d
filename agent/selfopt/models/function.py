"""Finding the plain Python function that a file names as its model."""

import hashlib
import importlib
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from selfopt.errors import BadInput
from selfopt.files.schema import suggestion

Model = Callable[[dict[str, float]], Mapping[str, float]]


def load_function(reference: str, folder: Path) -> Callable[..., Any]:
    """Import "plant.py:function", relative to `folder`, or "package.module:function"."""
    source, _, name = reference.rpartition(":")
    if not source or not name.isidentifier():
        raise BadInput(f'{reference!r}: write "plant.py:function" or "package.module:function"')
    is_file = source.endswith(".py")
    if is_file and not (folder / source).is_file():
        raise BadInput(f"{reference!r}: there is no file {folder / source}")
    try:
        module = _import_file(folder / source) if is_file else importlib.import_module(source)
    except (Exception, SystemExit) as error:
        raise BadInput(f"{source} cannot be imported: {type(error).__name__}: {error}") from error
    function: Callable[..., Any] | None = getattr(module, name, None)
    if not callable(function):
        known = [key for key, value in vars(module).items() if callable(value)]
        raise BadInput(f"{source} has no function {name!r}: {suggestion(name, known)}")
    return function


def _import_file(path: Path) -> ModuleType:
    path = path.resolve()
    source = path.read_bytes()
    # Named by place and content: two studies may each have a plant.py, and either may be edited.
    name = "_selfopt_model_" + hashlib.sha256(bytes(path) + source).hexdigest()[:16]
    if name in sys.modules:
        return sys.modules[name]
    module = ModuleType(name)
    module.__file__ = str(path)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # the model may import its neighbours
    sys.modules[name] = module
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    return module
