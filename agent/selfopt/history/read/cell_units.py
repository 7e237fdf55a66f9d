"""Units written in the cells beside the numbers, as Grafana does: 120.5 °C, 61.5%."""

import re

import numpy as np
import pyarrow.compute as pc

from selfopt.history.read.block import Cells, distinct
from selfopt.history.read.vocabulary import is_unit
from selfopt.history.record import Floats, Integers, Mask, Notices

# The same pattern serves Python and Arrow.
_READING = "^(?P<number>[+−-]?[0-9][0-9.,' ]*?(?:[eE][+-]?[0-9]+)?)[ \xa0\u202f]?(?P<unit>[^0-9.,' \xa0\u202f\\[(+-][^\\[(]{0,15})$"  # noqa: E501
_MORE_UNITS = re.compile(
    r"[kMGmµ]?(?:Wh|VAr?|A|J|Hz|N|Nm|m|l|L|s|S/cm|Ω|mol|[BN]m[3³])|t|lbs?|ft|gal|min|h|pH|ppb|cP"
    r"|mmHg|inH2O|[^\W\d][\w³²·]{0,5}/[\w³²·]{1,5}"
)
_PREFIXES = {"G": 1e9, "M": 1e6, "k": 1e3, "h": 1e2, "": 1.0, "m": 1e-3, "µ": 1e-6}
_PREFIXED = re.compile(r"([GMkhmµ]?)(Wh?|VAr?|V|A|J|Pa|bar|Hz|g|[lL]|g/[sh])")
_MOST_UNITS = 100


def is_cell_unit(text: str) -> bool:
    return text != "-" and (is_unit(text) or bool(_MORE_UNITS.fullmatch(text)))


def number_in(text: str) -> str:
    """A cell without its unit, if it has one."""
    match = re.match(_READING, text) if len(text) < 60 else None
    return match["number"] if match and is_cell_unit(match["unit"]) else text


class CellUnits:
    """Of one column, block by block."""

    def __init__(self) -> None:
        self._names = {"": 0}
        self._found: list[tuple[Integers, Integers]] = []

    def strip(self, cells: Cells, places: Integers) -> Cells:
        """The cells without their units. `places` are theirs in the column."""
        numbers, units = (p.fill_null("") for p in pc.extract_regex(cells, _READING).flatten())
        texts, which = distinct(units)
        codes = np.array([self._code(text) for text in texts], dtype=np.int8)[which]
        if not codes.any():
            return cells
        self._found.append((places[codes > 0].astype(np.int32), codes[codes > 0]))
        return pc.if_else(codes > 0, numbers, cells)

    def _code(self, text: str) -> int:
        if text not in self._names and len(self._names) < _MOST_UNITS and is_cell_unit(text):
            self._names[text] = len(self._names)
        return self._names.get(text, 0)

    def codes(self, size: int) -> Integers | None:
        if not self._found:
            return None
        codes = np.zeros(size, dtype=np.int8)
        for places, found in self._found:
            codes[places] = found
        return codes

    def settle(
        self, tag: str, values: Floats, codes: Integers, notices: Notices
    ) -> tuple[str, Mask]:
        """One tag's usual unit, and its values that are in another. Prefixes are converted."""
        names, good = list(self._names), ~np.isnan(values)
        counts = np.bincount(codes[good], minlength=1)
        usual, odd = names[int(counts.argmax())], np.zeros(len(values), dtype=bool)
        for code in np.flatnonzero(counts):
            if (name := names[code]) == usual:
                continue
            here = good & (codes == code)
            own, wanted = _PREFIXED.fullmatch(name), _PREFIXED.fullmatch(usual)
            if own and wanted and own[2] == wanted[2]:
                values[here] *= _PREFIXES[own[1]] / _PREFIXES[wanted[1]]
                notices.add("unit_converted", f"{tag!r}: {name} is converted to {usual}", tag)
            elif (here := here & (bool(name) | (values != 0))).any():
                odd |= here
                notices.add(
                    "several_units",
                    f"{tag!r} is mostly in {usual or 'bare numbers'}, so its {here.sum()} values "
                    f"in {name or 'bare numbers'} count as missing",
                    tag,
                )
        return usual, odd
