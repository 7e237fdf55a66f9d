"""Decoding a server's own structures, from the definitions that it publishes.

asyncua can do this too, but by running code made of the server's text, and into a table that is
shared by all connections and outlives a download.
"""

import dataclasses
import struct
from typing import NamedTuple

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import Primitives, unpack_uatype


class Member(NamedTuple):
    name: str
    # The name of a built-in type, or the layout of a structure.
    kind: "str | Layout"
    is_array: bool
    is_optional: bool


Layout = tuple[Member, ...]


def plain(value: object, layout: Layout | None) -> object:
    """With structures as dicts and texts as str. A structure that cannot be decoded is None."""
    if isinstance(value, list):
        return [plain(element, layout) for element in value]
    if isinstance(value, ua.LocalizedText):
        return value.Text
    if isinstance(value, ua.ExtensionObject):
        body = Buffer(value.Body or b"")
        try:
            members = _decode(layout, body) if layout else None
        except (ua.UaError, struct.error, ValueError):
            return None
        return None if len(body) else members  # bytes left over: the layout is out of date
    if dataclasses.is_dataclass(value):  # one that the library knows
        return {f.name: plain(getattr(value, f.name), None) for f in dataclasses.fields(value)}
    return value


def member_type(layout: Layout, path: str) -> str | None:
    """The built-in type of the field at the end of a dotted path, if there is one."""
    name, _, rest = path.partition(".")
    kind = next((member.kind for member in layout if member.name == name), None)
    if isinstance(kind, tuple):
        return member_type(kind, rest)
    return None if rest else kind


def _decode(layout: Layout, body: Buffer) -> dict[str, object]:
    """OPC 10000-6, 5.2.6 and 5.2.7."""
    present = Primitives.UInt32.unpack(body) if any(m.is_optional for m in layout) else 0
    members: dict[str, object] = {}
    for member in layout:
        if member.is_optional:
            present, is_present = divmod(present, 2)
            if not is_present:
                continue
        if not member.is_array:
            members[member.name] = _decode_one(member.kind, body)
        elif (length := Primitives.Int32.unpack(body)) <= len(body):
            members[member.name] = [_decode_one(member.kind, body) for _ in range(length)]
        else:
            raise ValueError("an array is longer than its structure")
    return members


def _decode_one(kind: str | Layout, body: Buffer) -> object:
    if isinstance(kind, str):
        return plain(unpack_uatype(ua.VariantType[kind], body), None)
    return _decode(kind, body)
