"""Reading small text files as editors save them, and writing without leaving half a file."""

import codecs
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from selfopt.errors import BadInput, SelfoptError

MAX_SETTINGS_BYTES = 4_000_000
SQLITE_HEADER = b"SQLite format 3\0"


def read_text(path: Path, max_bytes: int = MAX_SETTINGS_BYTES) -> str:
    """Read UTF-8, UTF-16 or Windows-1252, with or without a byte-order mark, with any line ends."""
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise BadInput(f"{path}: cannot be read: {error.strerror}. Check the path.") from error
    if raw.startswith(SQLITE_HEADER):
        raise BadInput(f"{path}: is a journal or other database. Check the arguments' order.")
    if len(raw) > max_bytes:
        raise BadInput(f"{path}: larger than the limit of {max_bytes / 1e6:g} MB for this file.")
    for encoding in _likely_encodings(raw):
        try:
            text = _as_windows(raw) if encoding == "cp1252" else raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if encoding == "cp1252":  # a guess: any other code page gives wrong letters
                notice = "%s: is not Unicode, so it was read as Windows-1252. Save it as UTF-8."
                logging.getLogger("selfopt").warning(notice, path, extra={"kind": "configuration"})
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise BadInput(f"{path}: not a text file, or cut short. Save it as UTF-8.")


def _as_windows(raw: bytes) -> str:
    """A line pasted into UTF-8 by an old editor must not garble the file's other letters."""
    if not re.search(rb"^\xef\xbb\xbf|[\xc2\xc3][\xa0-\xbf]", raw):
        return raw.decode("cp1252")
    text = raw.decode("utf-8-sig", "surrogateescape")
    return re.sub("[\udc80-\udcff]", lambda x: bytes([ord(x[0]) & 0xFF]).decode("cp1252"), text)


def _likely_encodings(raw: bytes) -> tuple[str, ...]:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return ("utf-32",)
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ("utf-16",)
    # These files start with an ASCII character, so a zero beside it gives the byte order.
    if raw[1:2] == b"\0":
        return ("utf-16-le",)
    if raw[:1] == b"\0":
        return ("utf-16-be",)
    return ("utf-8-sig", "cp1252")


def write_atomically(path: Path, content: str | bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to fill. It then takes the place of `path` in one step, so a crash loses nothing."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            with partial.open("r+b") as file:
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise SelfoptError(f"{path}: cannot be written: {error.strerror}.") from error
