"""Reading a local model's matrices from JSON, MATLAB or NumPy files."""

import logging
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from selfopt.design.search.checks import scaled
from selfopt.design.search.kernels.state import Floats
from selfopt.design.search.matrices import search_matrices
from selfopt.errors import BadInput
from selfopt.files.schema import parse_json, suggestion
from selfopt.files.text import read_text

MATRICES = ("Gy", "Gyd", "Juu", "Jud", "Wd", "Wn")
# Other names that published files use. A matrix under its own name comes first.
ALIASES = {
    "Gy": ("G", "Gu", "Gyu", "G_y"),
    "Gyd": ("Gd", "Gdy", "Gy_d", "G_d"),
    "Juu": ("J_uu",),
    "Jud": ("J_ud",),
    "Wd": ("md", "W_d"),
    "Wn": ("Wny", "Wne", "We", "me", "W_n"),
}
SPELLINGS = {
    key: tuple(dict.fromkeys((key, *others, *map(str.lower, (key, *others)))))
    for key, others in ALIASES.items()
}
VARIABLES = [name for names in SPELLINGS.values() for name in names]
KEYS = (*VARIABLES, "names", "groups")
MAX_JSON_BYTES = 64_000_000


@dataclass(frozen=True)
class MatrixFile:
    """The search's G, F and w, with the file's names for rows and groups of rows, if any."""

    path: Path
    G: Floats
    F: Floats
    w: Floats
    names: list[str]
    groups: dict[str, Any]

    def rows(self, flag: str, words: Iterable[str]) -> list[int]:
        """The rows meant by names, groups and row numbers, which commas may separate."""
        rows = []
        for text in words:
            for word in [text] if text in [*self.names, *self.groups] else text.split(","):
                word = word.strip()
                if word in self.groups and word not in self.names:
                    members = np.atleast_1d(np.array(self.groups[word], object)).tolist()
                    rows += [self._row(f"groups.{word}", member) for member in members]
                else:
                    rows.append(self._row(flag, word))
        return rows

    def _row(self, key: str, word: object) -> int:
        if self.names.count(str(word)) > 1:
            raise BadInput(f"{self.path}: {key}: several rows are named {word!r}; give its number")
        if isinstance(word, str) and word in self.names:
            return self.names.index(word)
        number = re.fullmatch(r"([0-9]{1,9})(\.0)?", str(word))  # MATLAB's numbers are all floats
        if number and int(number[1]) < len(self.w):
            return int(number[1])
        known = [*self.names, *self.groups]
        remedy = f"; {suggestion(str(word), known)}" if known and not number else ""
        raise BadInput(
            f"{self.path}: {key}: {word!r} is neither a name nor a row from 0 to "
            f"{len(self.w) - 1}{remedy}"
        )


def load_matrices(path: Path) -> MatrixFile:
    suffix = path.suffix.lower()
    if suffix in (".mat", ".npz"):
        content = _read_binary(path, suffix)
    else:
        content = parse_json(read_text(path, MAX_JSON_BYTES), path)
    if not isinstance(content, dict):
        raise BadInput(f"{path}: expected an object with the keys {', '.join(MATRICES)}")
    named = {key: _name_of(key, content, path) for key in MATRICES}
    if missing := [key for key in MATRICES if not named[key]]:
        others = "; ".join(f"{key} may be {', '.join(ALIASES[key])}" for key in missing)
        raise BadInput(
            f"{path}: {', '.join(missing)}: missing; add {', '.join(MATRICES)}, spelt so ({others})"
        )
    if renamed := ", ".join(f"{name} as {key}" for key, name in named.items() if name != key):
        logging.getLogger("selfopt").warning("%s: read %s", path, renamed)
    try:
        G, F, w = search_matrices(*(content[name] for name in named.values()))
        scaled(G, F, w)
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from error
    groups = content.get("groups")
    groups = groups if isinstance(groups, dict) else {}
    return MatrixFile(path, G, F, w, _names(content.get("names"), len(w)), groups)


def _name_of(key: str, content: dict[str, Any], path: Path) -> str:
    """The file's name for a matrix, or nothing if it has none."""
    found = [name for name in SPELLINGS[key] if name in content]
    if len(found) > 1 and found[0] != key:
        raise BadInput(f"{path}: {' and '.join(found)} could each be {key}; rename one to {key}")
    return found[0] if found else ""


def _names(names: object, ny: int) -> list[str]:
    """Other tools may use this key in other ways, so anything but a name per row is ignored."""
    if isinstance(names, dict):
        names = names.get("y")
    if isinstance(names, np.ndarray):
        names = names.ravel().tolist()
    if isinstance(names, list) and len(names) == ny and all(isinstance(n, str) for n in names):
        return [name.strip() for name in names]
    return []


def _read_binary(path: Path, suffix: str) -> dict[str, Any]:
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            if suffix == ".npz":
                archive = np.load(file, allow_pickle=False)
                return {key: archive[key] for key in KEYS if key in archive.files}
            from scipy.io import loadmat
            from scipy.sparse import issparse

            labels = loadmat(file, variable_names=["names", "groups"], simplify_cells=True)
            file.seek(0)
            found = loadmat(file, variable_names=VARIABLES)  # not simplified: that loses the shapes
            return {
                **labels,
                **{
                    key: value.toarray() if issparse(value) else value
                    for key, value in found.items()
                },
            }
    except Exception as error:  # a damaged file can raise almost anything inside these readers
        if isinstance(error, OSError) and error.strerror:
            raise BadInput(f"{path}: cannot be read: {error.strerror}. Check the path.") from error
        remedy = "numpy.savez, from arrays of numbers or text" if suffix == ".npz" else "save -v7"
        raise BadInput(
            f"{path}: not a readable {suffix} file ({error}). Write it again with {remedy}."
        ) from error
