"""Finding the column that holds a variable of a study or a design."""

import re
from collections.abc import Iterable, Mapping

from selfopt.errors import BadInput
from selfopt.files.schema import suggestion
from selfopt.history.record import Columns


def find_columns(data: Columns, names: Iterable[str], mapped: Mapping[str, str]) -> dict[str, str]:
    """Name → column, for the names that have one.

    A name that is not `mapped` takes the column of that name, or else the one column that differs
    from it only by a unit in brackets.
    """
    bare: dict[str, list[str]] = {}
    for tag in data.tags:
        bare.setdefault(re.sub(r"\s*[\[(][^\[\]()]*[\])]$", "", tag), []).append(tag)
    found = {}
    for name in names:
        if name in mapped and mapped[name] not in data.tags:
            raise BadInput(
                f"{data.source}: there is no column {mapped[name]!r} for {name}: "
                f"{suggestion(mapped[name], data.tags)}"
            )
        if name in mapped or name in data.tags:
            found[name] = mapped.get(name, name)
        elif len(bare.get(name, ())) == 1:
            found[name] = bare[name][0]
    return found
