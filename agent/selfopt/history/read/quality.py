"""Quality columns, whose codes mean different things to different vendors."""

import re
from collections.abc import Sequence

import numpy as np

from selfopt.history.options import OptionNeeded, ReadOptions
from selfopt.history.read.sources.block import STORED_NUMBER, Cells, distinct
from selfopt.history.read.vocabulary import STATUS_WORDS, plain
from selfopt.history.record import Integers, Mask, Notices

_GOOD = re.compile(r"(?i)good.*|ok|valid|normal|gut")
_BAD = re.compile(
    r"(?i)(?:bad|uncertain|suspect|questionable|doubtful|invalid|error|fail|stale|schlecht).*"
)
_OPC_GOOD = range(192, 256)
_UA_UNCERTAIN = 0x40000000


class LabelColumn:
    """Gathers a column with few different texts, block by block."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.labels: dict[str, int] = {}
        self._codes: list[Integers] = []

    def add(self, cells: Cells) -> None:
        texts, places = distinct(cells)
        bare = (text.removesuffix(STORED_NUMBER) for text in texts)
        codes = [self.labels.setdefault(text, len(self.labels)) for text in bare]
        self._codes.append(np.array(codes, dtype=np.int32)[places])

    def codes(self) -> Integers:
        self._codes = [np.concatenate([np.empty(0, np.int32), *self._codes])]
        return self._codes[0]


def code_of(text: str) -> int | None:
    if re.fullmatch(r"(?i)0x[0-9a-f]{1,8}", text):
        return int(text, 16)
    match = re.fullmatch(r"(-?\d{1,10})(?:[.,]0*)?(?:e\+0+)?", text)
    return int(match[1]) if match else None


def is_quality_word(text: str) -> bool:
    return bool(_GOOD.fullmatch(text) or _BAD.fullmatch(text)) or text.lower() in STATUS_WORDS


class QualityJudge:
    """Decides which labels are good, from all of a file's quality columns together."""

    def __init__(
        self, columns: Sequence[LabelColumn], options: ReadOptions, notices: Notices
    ) -> None:
        self._stated = {_canonical(str(label)) for label in options.good_quality}
        self._notices = notices
        # One tag may be bad throughout; the others then show what good looks like.
        self._codes: dict[str, set[int]] = {}
        for column in columns:
            codes = {code for label in column.labels if (code := code_of(label)) is not None}
            self._codes.setdefault(_kind(column.name), set()).update(codes)

    def rejections(self, columns: Sequence[LabelColumn], present: Mask) -> list[tuple[str, Mask]]:
        """Each bad label with the rows that it marks, among those that have a value."""
        found, open_questions = [], []
        for column in columns:
            codes, labels = column.codes(), list(column.labels)
            used = {labels[code]: code for code in np.unique(codes[present])}
            verdicts = {label: self._is_good(label, column.name, list(used)) for label in used}
            if None in verdicts.values():
                open_questions.append((column.name, sorted(used)))
            else:
                bad = [label for label, good in verdicts.items() if not good]
                found += [(f"quality {label}", codes == used[label]) for label in bad]
        for name, labels in open_questions:
            if len(open_questions) == len(columns):
                raise OptionNeeded(
                    f"{name!r} holds {', '.join(filter(None, labels[:8]))}, and vendors differ on "
                    "which is good (0 in IP.21, 192 in Ignition). Give --good-quality for each "
                    "good one."
                )
            self._notices.add(
                "quality_left_out", f"{name!r} is left out in favour of another quality column"
            )
        return found

    def _is_good(self, label: str, name: str, used: list[str]) -> bool | None:
        if not label:
            return True
        if self._stated:
            return _canonical(label) in self._stated or bool(_GOOD.fullmatch(label))
        code = code_of(label)
        if code is None:
            return bool(_GOOD.fullmatch(label)) if is_quality_word(label) else None
        kind = _kind(name)
        codes = self._codes[kind]
        if re.match("opc|dataintegrity|qualitydetail", kind) or codes & {192, 216}:
            good, meaning = code in _OPC_GOOD, "192 to 255 are good, as in OPC"
        elif kind.startswith("iptrend"):
            good, meaning = code in (0, 4), "0 and 4 are good, as in IP.21"
        elif all(code_of(text) in (0, None) for text in used) or max(codes) >= _UA_UNCERTAIN:
            good, meaning = 0 <= code < _UA_UNCERTAIN, "0 is good"
        else:
            return None
        self._notices.add("quality_codes", f"quality codes: {meaning} (--good-quality)")
        return good


def _canonical(label: str) -> str:
    code = code_of(label)
    return label.casefold() if code is None else str(code)


def _kind(name: str) -> str:
    match = re.search(r"(?:opc|iptrend).*|dataintegrity|qualitydetail", plain(name))
    return match[0] if match else ""
