"""A tag as a PLC has it: a node, and how to make a number of what the node holds.

In the settings a tag is always text, under which its readings are passed on and journalled. That is
the node id, after a prefix for each key of the tag's table: `bit=3;s=Word`.
"""

import json
import re
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictInt, StrictStr, model_validator

from selfopt.files.quantities import Number
from selfopt.files.schema import Section

_PREFIX = re.compile("(index|field|bit|is|scale|offset)=")


def _not_zero(scale: float) -> float:
    if scale == 0:
        raise ValueError("must not be zero")
    return scale


class Scaled(Section):
    """value = raw × scale + offset."""

    scale: Annotated[Number, AfterValidator(_not_zero)] = 1.0
    offset: Number = 0.0


class Part(Scaled):
    index: Annotated[StrictInt, Field(ge=0)] | None = None
    # A dot leads into a structure within the structure.
    field: Annotated[str, Field(min_length=1)] | None = None


class Tag(Part):
    node: str
    bit: Annotated[StrictInt, Field(ge=0, le=63)] | None = None
    # The codes or texts that mean true.
    one_of: tuple[StrictInt | StrictStr, ...] | None = Field(None, alias="is", min_length=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.is_decoded_flag and self.is_scaled:
            raise ValueError("a flag, with bit or is, takes no scale or offset; remove them")
        return self

    @property
    def is_decoded_flag(self) -> bool:
        return self.bit is not None or self.one_of is not None

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1.0, 0.0)

    @property
    def is_part(self) -> bool:
        return self.index is not None or self.field is not None

    @property
    def text(self) -> str:
        keys = self.model_dump(by_alias=True, exclude_defaults=True, exclude={"node"})
        spelt = (f"{key}={json.dumps(keys[key], ensure_ascii=False)};" for key in keys)
        return "".join(spelt) + self.node

    def part_of(self, value: object) -> object:
        """Its element or field, or None. The index is that of the first array on the way."""
        index = self.index
        for name in [*(self.field.split(".") if self.field else ()), None]:
            if index is not None and isinstance(value, list):
                value, index = value[index] if index < len(value) else None, None
            if name is not None:
                value = value.get(name) if isinstance(value, Mapping) else None
        return value if index is None else None

    def number(self, raw: object) -> float | None:
        """What a single raw value stands for. None if it is not of the kind that was expected."""
        if isinstance(raw, str):
            texts = [text.strip().casefold() for text in self.one_of or () if isinstance(text, str)]
            return int(raw.strip(" \0").casefold() in texts) if texts else None
        if not isinstance(raw, int | float):
            return None
        if not self.is_decoded_flag:
            return raw * self.scale + self.offset if self.is_scaled else +raw
        if isinstance(raw, float) and not raw.is_integer():
            return None
        code = int(raw) if self.bit is None else int(raw) >> self.bit & 1
        return code if self.one_of is None else int(code in self.one_of)

    def raw(self, value: float) -> float:
        return (value - self.offset) / self.scale if self.is_scaled else value


@cache
def parse_tag(text: str) -> Tag:
    """The reverse of `Tag.text`. Raises ValueError."""
    keys: dict[str, object] = {}
    while match := _PREFIX.match(text):
        try:
            keys[match[1]], end = json.JSONDecoder().raw_decode(text, match.end())
        except RecursionError:
            raise ValueError(f"{match[1]} is nested too deeply; write one plain list") from None
        text = text[end:].removeprefix(";")
    return Tag.model_validate(keys | {"node": text})


def with_defaults(text: str, keys: Mapping[str, Any]) -> str:
    """The tag with those keys of a measurement's or setpoint's table that say how to decode it.

    A tag that has its own scale or offset keeps both, and likewise its own index or field.
    """
    tag = parse_tag(text)
    names = (("scale", "offset") * (not tag.is_scaled)) + (("index", "field") * (not tag.is_part))
    update = {
        name: keys[name]
        for name in names
        if name in keys and keys[name] != Part.model_fields[name].default
    }
    return parse_tag(tag.model_copy(update=update).text).text if update else text


def _as_text(given: object) -> object:
    if isinstance(given, dict):
        return parse_tag(Tag.model_validate(given).text).text
    return parse_tag(given).text if isinstance(given, str) and _PREFIX.match(given) else given


def _whole_node(text: str) -> str:
    tag = parse_tag(text)
    if tag.is_part or tag.is_decoded_flag:
        raise ValueError(
            "the agent writes this tag, and never writes a part of a word, array or structure, "
            "since others share the rest; give it a node of its own"
        )
    return text


def _unscaled(text: str) -> str:
    if parse_tag(text).is_scaled:
        raise ValueError("takes no scale or offset; give the node id alone")
    return text


# A tag that is only read; a setpoint; and any other tag that the agent writes.
Node = Annotated[str, BeforeValidator(_as_text), Field(min_length=1)]
WrittenNode = Annotated[Node, AfterValidator(_whole_node)]
PlainNode = Annotated[WrittenNode, AfterValidator(_unscaled)]
