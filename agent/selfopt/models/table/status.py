"""Which runs failed. A simulator that does not converge often still writes numbers."""

import re
from collections.abc import Collection

import numpy as np

from selfopt.errors import BadInput
from selfopt.files.schema import suggestion
from selfopt.history.options import ReadOptions
from selfopt.history.read.numerals import BLANK
from selfopt.history.read.vocabulary import plain
from selfopt.history.record import Mask, Table

_OF = r"(?:run|case|solver?|sim(?:ulation)?|model|exit|return|result)?(?:is|has)?"
# By what a yes, or a 1, means in them. In the last kind simulators disagree about 0 and 1.
_SUCCESS_COLUMN = re.compile(
    rf"{_OF}(?:converged|convergence|success(?:ful)?|succeeded|solved|ok|valid|feasible)(?:flag)?"
)
_FAILURE_COLUMN = re.compile(
    rf"{_OF}(?:fail(?:ed|ure)?|errors?|diverged|(?:not|un)converged|invalid|infeasible)(?:flag)?"
)
_STATUS_COLUMN = re.compile(
    rf"{_OF}(?:(?:convergence|conv)?(?:status|state|flag)(?:code|flag)?|outcome)"
    r"|(?:exit|return|error|result)code|retcode|ierr|ifail|result|pererror"
)
_FAILURE = re.compile(
    r"error|fail|diverg|infeasible|unconverged|unsolved|abort|crash|time ?out|invalid|max\w* ?iter"
    r"|unsuccess|fehler|\b(?:not?|non|nok|bad|false|cannot|unable)\b|n['’]t\b|incomplete"
    r"|no[nt]?(?:conv|solv|ok|complete|optimal|success|feasible)"
)
_SUCCESS = re.compile(
    r"\b(?:ok|good|done)\b|converge|success|succeeded|solved|complete|(?<!sub)optimal"
    r"|results available"
)
_NO_FAULT = re.compile(
    r"\b(?:no ?|without |0 )(?:errors?|warnings?|failures?)(?: or warnings)?|error.free"
)
_FRACTION = re.compile(r"-?\d+(?:\.\d+|(?:\.\d+)?e[-+]\d+)")
_TRUTHS = {
    **dict.fromkeys(("true", "yes", "y", "t", "wahr", "ja", "vrai", "oui", "verdadero"), True),
    **dict.fromkeys(("false", "no", "n", "f", "falsch", "nein", "faux", "non", "falso"), False),
}


def marked_failed(
    table: Table, options: ReadOptions, used: Collection[str], complete: Mask, notices: list[str]
) -> Mask:
    """By each column of status that is not among `used`. `complete` marks runs with all results."""
    for name in options.quality_columns:
        if name not in table.tags:
            raise BadInput(
                f"{table.source}: table.read.quality_columns: there is no column {name!r}: "
                f"{suggestion(name, table.tags)}"
            )
    kinds = (_SUCCESS_COLUMN, _FAILURE_COLUMN, _STATUS_COLUMN)
    columns = options.quality_columns or [
        tag for tag in table.tags if tag not in used and any(k.fullmatch(plain(tag)) for k in kinds)
    ]
    stated = {str(label).casefold() for label in options.good_quality}
    if stated and not columns:
        notices.append("good_quality applies to nothing: name its column in quality_columns")
    failed, unclear = np.zeros(len(table.rows), dtype=bool), {}
    every = {tag: _labels(table, tag) for tag in columns}
    # A code is stated for the column that needs it. 0 may be a good Status, but not Converged.
    obvious = [tag for tag in columns if any(k.fullmatch(plain(tag)) for k in kinds[:2])]
    taken = {x for tag in columns if tag not in obvious for x in stated & set(every[tag])}
    for tag, labels in every.items():
        seen = sorted(set(labels[complete]) - {""})
        if not options.quality_columns and any(map(_FRACTION.fullmatch, seen)):
            continue  # a result or a residual, and no code
        codes = [label for label in seen if label.lstrip("-").isdigit()]
        if not options.quality_columns and len(codes) > (0 if plain(tag) == "result" else 8):
            continue
        verdicts = {label: _succeeded(label, plain(tag)) for label in seen}
        own = stated - taken if tag in obvious and None not in verdicts.values() else stated
        if own and (len(columns) == 1 or own & set(seen)):
            failed |= ~np.isin(labels, [*own, ""])
            continue
        failed |= np.isin(labels, [label for label, good in verdicts.items() if good is False])
        if doubtful := [label for label, good in verdicts.items() if good is None]:
            unclear[tag] = labels, doubtful
    for tag, (labels, doubtful) in unclear.items():
        # Once the plain failures are set aside, a code that all other runs share is the good one.
        left = sorted(set(labels[complete & ~failed]) - {""})
        remedy = "List the good ones under [table.read], as in good_quality = [0]"
        if len(left) > 1 and any(
            label.lstrip("-").isdigit() for label in set(left) & set(doubtful)
        ):
            raise BadInput(
                f"{table.source}: {tag!r} holds {', '.join(left[:8])}, and simulators disagree on "
                f"which of these means that a run converged. {remedy}"
            )
        # A column may also be blank unless something went wrong.
        differ = len(set(labels[complete & ~failed])) > 1
        if differ and (kept := [label for label in doubtful if label in left]):
            notices.append(f"runs whose {tag!r} is {', '.join(kept[:5])} count as good. {remedy}")
    return failed


def _labels(table: Table, tag: str) -> np.ndarray:
    numbers = [f"{value:.15g}" for value in table.column(tag)]
    words = table.texts.get(tag, [""] * len(numbers))
    pairs = zip(words, numbers, strict=True)
    return np.array(["" if w == BLANK else w.casefold() or n for w, n in pairs], dtype=object)


def _succeeded(label: str, column: str) -> bool | None:
    about_failure = bool(_FAILURE_COLUMN.fullmatch(column))
    if label in _TRUTHS:
        return _TRUTHS[label] != about_failure
    if label.lstrip("-").isdigit():
        if about_failure:
            return label == "0"
        return {"1": True, "0": False}.get(label) if _SUCCESS_COLUMN.fullmatch(column) else None
    label = label.replace("_", " ")  # a solver's constant, such as NOT_CONVERGED
    rest = _NO_FAULT.sub("", label)
    if _FAILURE.search(rest):
        return False
    return True if rest != label or _SUCCESS.search(label) or label == "none" else None
