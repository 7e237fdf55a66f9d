"""Parting a table's rows into signals, where one name may stand for several."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from selfopt.errors import BadInput
from selfopt.history.limits import check_size
from selfopt.history.read.quality import LabelColumn
from selfopt.history.record import Integers, Notices

Signals = dict[str, Integers]  # each one's places among the rows


def by_tag(tags: LabelColumn, rows: Integers, notices: Notices) -> Signals:
    check_size(1, len(tags.labels))
    found = dict(_by_label(tags, None))
    if "" in found:
        raise BadInput(f"row {rows[found[''][0]]}: {tags.name!r} is blank. Write the tag's name.")
    alike = Counter(" ".join(tag.casefold().split()) for tag in found)
    if twins := [tag for tag in found if alike[" ".join(tag.casefold().split())] > 1]:
        text = f"tags that differ only in case or spacing are kept apart: {twins}"
        notices.add("similar_tags", text, *twins)
    return found


def _by_label(column: LabelColumn, places: Integers | None) -> Iterator[tuple[str, Integers]]:
    codes = column.codes() if places is None else column.codes()[places]
    order = np.argsort(codes, kind="stable").astype(np.int32)
    parts = np.split(order if places is None else places[order], np.cumsum(np.bincount(codes))[:-1])
    return ((label, own) for label, own in zip(column.labels, parts, strict=False) if len(own))


def parted(signals: Signals, keys: Sequence[LabelColumn], notices: Notices) -> Signals:
    """A name that has several labels in a key column becomes "label/name" for each."""
    for key in keys:
        signals, before = {}, signals
        for name, places in before.items():
            parts = list(_by_label(key, places))
            if len(parts) > 1:
                text = f"rows with different {key.name!r} are different signals, and named by it"
                notices.add("signals_parted", text, key.name)
            for label, own in parts if len(parts) > 1 else [("", places)]:
                if (full := "/".join(filter(None, (label, name)))) in signals:
                    raise BadInput(f"two signals would both be named {full!r}. Rename one.")
                signals[full] = own
        check_size(1, len(signals))
    return signals


def alternates(column: LabelColumn, places: Integers, clock: Integers) -> bool:
    """Whether a signal's rows keep changing label, as two signals that share a name would."""
    codes = column.codes()[places]
    blank = column.labels.get("", -1)
    named = codes != blank
    if named.sum() < 3 or codes[named].min() == codes[named].max():
        return False
    codes = codes[named][np.argsort(clock[places][named], kind="stable")]
    changes = np.count_nonzero(np.diff(codes))
    return bool(changes > 0.3 * len(codes) and changes >= 1.5 * len(np.unique(codes)))
