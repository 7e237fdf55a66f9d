"""Quality columns, whose codes mean different things to different vendors."""

import re
from collections.abc import Sequence

import numpy as np

from selfopt.history.limits import MAX_COLUMNS
from selfopt.history.options import OptionNeeded, ReadOptions
from selfopt.history.read.block import STORED_NUMBER, Cells, distinct
from selfopt.history.read.growing import Growing
from selfopt.history.read.numerals import OTHER_TEXT, is_number
from selfopt.history.read.vocabulary import BAD_FLAGS, GOOD_FLAGS, PERCENTAGES, STATUS_WORDS, plain
from selfopt.history.record import Integers, Mask, Notices

_GOOD = re.compile(r"(?i)good.*|ok|valid|normal|gut")
_BAD = re.compile(
    r"(?i)(?:bad|uncertain|suspect|questionable|doubtful|invalid|error|fail|stale|schlecht).*"
)
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_OPC_GOOD = range(192, 256)
_UA_UNCERTAIN = 0x40000000


class LabelColumn:
    """Gathers a column with few different texts, block by block."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.labels: dict[str, int] = {}
        self._added = Growing(np.int16)
        self._codes: Integers | None = None

    def add(self, cells: Cells) -> None:
        texts, places = distinct(cells)
        bare = (text.removesuffix(STORED_NUMBER) for text in texts)
        codes = [self._code(text) for text in bare]
        self._added.add(np.array(codes, dtype=np.int16)[places])

    def _code(self, label: str) -> int:
        if label not in self.labels and len(self.labels) > MAX_COLUMNS:
            label = OTHER_TEXT
        return self.labels.setdefault(label, len(self.labels))

    def codes(self) -> Integers:
        if self._codes is None:
            self._codes = self._added.take()
        return self._codes


def code_of(text: str) -> int | None:
    if re.fullmatch(r"(?i)0x[0-9a-f]{1,8}", text):
        return int(text, 16)
    if not re.fullmatch(r"-?\d{1,10}(?:[.,]\d*)?(?:[eE][+-]?\d+)?", text):
        return None
    number = float(text.replace(",", "."))  # an export may format codes like its values: 1.92E+02
    return int(number) if number.is_integer() and abs(number) < 1e10 else None


def is_good_word(text: str) -> bool:
    return bool(_GOOD.fullmatch(text))


def is_quality_word(text: str) -> bool:
    return bool(_GOOD.fullmatch(text) or _BAD.fullmatch(text)) or text.lower() in STATUS_WORDS


def holds_quality(name: str, cells: list[str], options: ReadOptions) -> bool:
    """A column called Quality may also be a purity, and one called Status a pump's state."""
    if any(map(is_quality_word, cells)):
        return True
    codes = [code_of(cell) for cell in cells]
    if (kind := _kind(name)) == "percentage":
        return 100 in codes and all(map(is_number, cells))
    if kind.endswith(" flag"):
        return all(_canonical(cell) in (*_TRUTHS, "-1", "2", "192") for cell in cells)
    return None not in codes or (bool(options.good_quality) and not any(map(is_number, cells)))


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
        # A stated code is about the column of codes, and not about a yes or no beside it.
        self._only_flags = self._codes.keys() <= {"good flag", "bad flag"}
        labels = {_canonical(label) for column in columns for label in column.labels}
        if labels & self._stated:
            notices.used.add("good_quality")

    def rejections(self, columns: Sequence[LabelColumn], present: Mask) -> list[tuple[str, Mask]]:
        """Each bad label with the rows that it marks, among those that have a value."""
        found, open_questions = [], []
        for column in columns:
            codes, labels = column.codes(), list(column.labels)
            used = {labels[code]: code for code in np.flatnonzero(np.bincount(codes[present]))}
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
        kind, code = _kind(name), code_of(label)
        codes, flag = self._codes[kind], kind.endswith(" flag")
        if self._stated and (self._only_flags or not flag):
            return _canonical(label) in self._stated or bool(_GOOD.fullmatch(label))
        if flag and codes <= {-1, 0, 1, 2} and (code is not None or label.lower() in _TRUTHS):
            yes = _TRUTHS[label.lower()] if code is None else abs(code) == 1
            return yes == (kind == "good flag")
        if kind == "percentage" and is_number(label):
            self._notices.add("quality_codes", f"{name!r}: only 100 is good (--good-quality)")
            return code == 100
        if code is None:
            return bool(_GOOD.fullmatch(label)) if is_quality_word(label) else None
        if re.match("opc|dataintegrity|qualitydetail", kind) or codes & {192, 216}:
            good, meaning = code in _OPC_GOOD, "192 to 255 are good, as in OPC"
        elif kind.startswith("iptrend"):
            good, meaning = code in (0, 4), "0 and 4 are good, as in IP.21"
        elif 128 in codes and max(codes) < 256:
            good, meaning = code >= 128, "128 to 255 are good, as in WinCC"
        elif 133 in codes and codes <= {0, 1, 16, 133}:
            good, meaning = code in (0, 133), "0 and 133 are good, as in Wonderware"
        elif max(codes) == 0 and min(codes) < -1:
            good, meaning = code == 0, "0 is good, as in PI"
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
    kinds = {"percentage": PERCENTAGES, "bad flag": BAD_FLAGS, "good flag": GOOD_FLAGS}
    for kind, forms in kinds.items():
        if re.search(f"(?:{forms})$", plain(name.rstrip(".0123456789")) or name.casefold()):
            return kind
    match = re.search(r"(?:opc|iptrend).*|dataintegrity|qualitydetail", plain(name))
    return match[0] if match else ""
