"""Splitting lines at whitespace, when some cells have spaces in them too."""

import itertools
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from selfopt.history.read.block import Cells, as_mask
from selfopt.history.read.vocabulary import STATUS_WORDS

_GLUE = "\ue000"  # stands for a space inside a cell while the line is split
# Each pattern has a group on either side of such a space.
_AROUND_CLOCKS = (
    r"(\d) +(\d{1,2}:\d\d)",
    r"(?i)(:\d\d(?:\.\d+)?) ([ap]m\b|utc\b|[+-]\d\d:\d\d)",
)
_AMONG_WORDS = (
    r"(?i)\b(\d{1,2}) ((?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*)\b",
    rf"(\d{_GLUE}[A-Za-z]{{3,9}}) (\d\d)",
    r"([A-Za-z]\w*) ([\[(][^-\d])",
    r"^(#) +(\S)",
    r"(\[-\d+\]) ([A-Z])",  # the number of an error from PI
    r"(?i)\b(date) +(time)\b",
    *(
        rf"(?i)\b({re.escape(left)}) ({re.escape(right)})\b"
        for phrase in STATUS_WORDS
        for left, right in itertools.pairwise(phrase.split())
    ),
)


def split_at_whitespace(lines: Cells) -> Cells:
    """A list of cells for each line."""
    lines = pc.ascii_trim_whitespace(lines)
    wordy = pc.match_substring_regex(lines, r"[A-Za-z]{2}|[#\[(]")
    lines = pc.replace_with_mask(lines, wordy, _glued(lines.filter(wordy), _AMONG_WORDS))
    if as_mask(pc.match_substring(lines, ":")).any():
        lines = _glued(lines, _AROUND_CLOCKS)
    cells = _split(lines)
    lengths = pc.list_value_length(cells).to_numpy()
    width = int(np.median(lengths[lengths > 1])) if (lengths > 1).any() else 1
    if (long := (lengths > width) & as_mask(wordy)).any():
        # In aligned columns, one space is inside a cell and several are between cells.
        joined = _glued(lines, (r"(\S) (\S)",) * 2)
        fits = long & (pc.list_value_length(_split(joined)).to_numpy() == width)
        cells = _split(pc.if_else(pa.array(fits), joined, lines))
    return pa.ListArray.from_arrays(cells.offsets, pc.replace_substring(cells.values, _GLUE, " "))


def _glued(lines: Cells, patterns: tuple[str, ...]) -> Cells:
    for pattern in patterns:
        lines = pc.replace_substring_regex(lines, pattern, rf"\1{_GLUE}\2")
    return lines


def _split(lines: Cells) -> Cells:
    if not as_mask(pc.match_substring(lines, '"')).any():
        return pc.ascii_split_whitespace(lines)
    found = (re.findall(r'"([^"]*)"|(\S+)', line) for line in lines.to_pylist())
    return pa.array([[a or b for a, b in row] for row in found], pa.list_(pa.string()))
