"""A plain Python function as a model."""

import hashlib
import importlib
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from selfopt.errors import BadInput
from selfopt.files.schema import suggestion
from selfopt.models.outputs import describe
from selfopt.models.source import Model, ModelSpec, file_digest

# The folders that were put on sys.path for models, and the modules that models took from them.
MODEL_FOLDERS: set[str] = set()
_NEIGHBOURS: dict[str, tuple[Path, Path, bytes]] = {}  # each one's folder, file and digest
_PREFIX = "_selfopt_model_"


@dataclass(frozen=True)
class FunctionSource:
    spec: ModelSpec

    @property
    def portable(self) -> bool:
        return not self.spec.reference.startswith("__main__:")

    def load(self) -> Model:
        return load_function(self.spec.reference, self.spec.folder)

    def fingerprint(self) -> str:
        """Covers its code, its neighbours and its declared data files. Runs none of them."""
        data = [self.spec.folder / name for name in self.spec.data_files]
        digests = map(file_digest, [*sorted(set(self._code())), *data])
        return hashlib.sha256(self.spec.reference.encode() + b"".join(digests)).hexdigest()

    def _code(self) -> Iterable[Path]:
        source = _parts(self.spec.reference, self.spec.folder)[0]
        if source.endswith(".py"):
            folder = (self.spec.folder / source).parent
            yield from (path for path in folder.glob("*.py") if path.is_file())
            for marker in folder.glob("*/__init__.py"):
                yield from marker.parent.rglob("*.py")
            return
        try:
            top, module = (_location(name) for name in (source.partition(".")[0], source))
        except (Exception, SystemExit) as error:
            raise BadInput(f"{source} cannot be imported: {describe(error)}") from error
        for folder in map(Path, top.submodule_search_locations or ()):
            yield from folder.rglob("*.py")
        if module.has_location and module.origin:
            yield Path(module.origin)


def _location(name: str) -> ModuleSpec:
    if name in sys.modules and sys.modules[name].__spec__ is None:  # a script, or made by one
        file = getattr(sys.modules[name], "__file__", None)
        return (file and spec_from_file_location(name, file)) or ModuleSpec(name, None)
    if (found := find_spec(name)) is None:
        raise ModuleNotFoundError(f"No module named {name!r}")
    return found


def _parts(reference: str, folder: Path) -> tuple[str, str]:
    source, _, name = reference.rpartition(":")
    if not source or not name.isidentifier():
        raise BadInput(f'{reference!r}: write "plant.py:function" or "package.module:function"')
    if source.endswith(".py") and not (folder / source).is_file():
        raise BadInput(f"{reference!r}: there is no file {folder / source}")
    return source, name


def load_function(reference: str, folder: Path) -> Callable[..., Any]:
    """Import "plant.py:function", relative to `folder`, or "package.module:function"."""
    source, name = _parts(reference, folder)
    is_file = source.endswith(".py")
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
    name = _PREFIX + hashlib.sha256(bytes(path) + source).hexdigest()[:16]
    _make_neighbours_importable(path.parent)
    if name in sys.modules:
        return sys.modules[name]
    module = ModuleType(name)
    module.__file__ = str(path)
    sys.modules[name] = module
    known = set(sys.modules)
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    finally:
        _note_neighbours(sys.modules.keys() - known, path.parent)
    return module


def _note_neighbours(imported: Iterable[str], folder: Path) -> None:
    for name in imported:
        # Other modules are left untouched: some load lazily, at the first look at them.
        if places := [place for place in _places(name, folder) if place.exists()]:
            file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
            if file.suffix == ".py" and any(map(file.is_relative_to, places)):
                _NEIGHBOURS[name] = folder, file, file_digest(file)


def _places(module: str, folder: Path) -> tuple[Path, Path]:
    """Where a module would be as a neighbour: in a file of its own, or in a package."""
    top = module.partition(".")[0]
    return folder / f"{top}.py", folder / top


def _make_neighbours_importable(folder: Path) -> None:
    """Python keeps a module by its name, though it be another study's or have been edited."""
    if str(folder) in MODEL_FOLDERS or str(folder) not in sys.path:
        MODEL_FOLDERS.add(str(folder))
        paths = [entry for entry in sys.path if entry != str(folder)]
        # After the installed packages, and before the other models.
        place = next((i for i, entry in enumerate(paths) if entry in MODEL_FOLDERS), len(paths))
        sys.path[:] = [*paths[:place], str(folder), *paths[place:]]
    stale = {
        home
        for name, (home, file, digest) in _NEIGHBOURS.items()
        if (home != folder and any(map(Path.exists, _places(name, folder))))
        or (home == folder and not (file.is_file() and file_digest(file) == digest))
    }
    if not stale:
        return
    for name, (home, _, _) in list(_NEIGHBOURS.items()):
        if home in stale:
            del _NEIGHBOURS[name]
            sys.modules.pop(name, None)
    for name, module in list(sys.modules.items()):
        if name.startswith(_PREFIX) and Path(module.__file__ or "").parent in stale:
            del sys.modules[name]
