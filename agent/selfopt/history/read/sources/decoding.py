"""Finding a text file's encoding."""

import codecs
import re
from pathlib import Path

from selfopt.history.options import OptionNeeded
from selfopt.history.record import Notices

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def find_encoding(path: Path, stated: str | None, notices: Notices) -> str:
    """An encoding in which the whole file decodes, but for a last character that is cut short."""
    with path.open("rb") as file:
        start = file.read(4096)
    known = stated or _unicode_form(start)
    if _decodes(path, known or "utf-8"):
        return known or "utf-8"
    # UTF-8 with a damaged byte would also decode as Windows-1252, with every accent garbled.
    is_utf8 = re.search(rb"[\xc2\xc3][\xa0-\xbf]", start)
    if known is None and not is_utf8 and _decodes(path, "cp1252"):
        notices.add(
            "encoding",
            "the text is not Unicode and is read as Windows-1252; if names look wrong, "
            "give --encoding",
        )
        return "cp1252"
    raise OptionNeeded(
        f"not valid {known or 'UTF-8'} text throughout. If it is a table, give its "
        "--encoding (such as cp1251 or shift_jis) or save it as UTF-8."
    )


def _unicode_form(start: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    # Tables are mostly digits, which leave every second byte of UTF-16 zero.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 5 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decodes(path: Path, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    with path.open("rb") as file:
        try:
            while chunk := file.read(1 << 22):
                decoder.decode(chunk)
        except UnicodeError:
            return False
    # One byte left over is more likely a code page's last letter than half a UTF-8 character.
    return encoding != "utf-8" or len(decoder.getstate()[0]) != 1
