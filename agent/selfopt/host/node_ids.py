"""Node ids as an agent file spells them: an identifier, and perhaps the URI of its namespace."""

import base64
import re
import uuid
from typing import NamedTuple

Identifier = str | int | uuid.UUID | bytes

STANDARD_NAMESPACE = "http://opcfoundation.org/UA/"
MAX_IDENTIFIER_LENGTH = 4096  # the standard's limit
_FORMS = 'write "s=NAME", "i=NUMBER", "g=GUID" or "b=BASE64", after "nsu=URI;" if it has its own'


class NodeName(NamedTuple):
    """Equal for any two spellings of one node."""

    namespace: str
    identifier: Identifier


def parse_node_id(text: str, namespace: str) -> NodeName:
    """`namespace` applies unless the text gives its own. Raises ValueError with the remedy."""
    rest = text
    if rest.startswith("ns="):
        raise ValueError(
            f"{text!r} gives a namespace index, which may point at other tags after the server "
            'restarts. Leave out "ns=N;" or write "nsu=URI;": selfopt browse shows the URIs'
        )
    if rest.startswith("nsu="):
        escaped, _, rest = rest.removeprefix("nsu=").partition(";")
        namespace = re.sub("%(3B|25)", lambda code: chr(int(code[1], 16)), escaped, flags=re.I)
        if not namespace:
            raise ValueError(f"{text!r} has no URI after nsu=")
    kind, _, value = rest.partition("=")
    if kind not in ("s", "i", "g", "b") or not value:
        raise ValueError(f"{text!r} is not a node id; {_FORMS}")
    if len(value) > MAX_IDENTIFIER_LENGTH:
        raise ValueError(f"a node id may have at most {MAX_IDENTIFIER_LENGTH} characters")
    try:
        return NodeName(namespace, _identifier(kind, value))
    except ValueError:
        expected = {"i": "a whole number below 2^32", "g": "a GUID", "b": "Base64"}[kind]
        raise ValueError(f"{text!r} is not a node id: {kind}= takes {expected}") from None


def _identifier(kind: str, value: str) -> Identifier:
    if kind == "s":
        return value  # opaque: quotes, bars, semicolons and spaces all belong to it
    if kind == "g":
        return uuid.UUID(value)
    if kind == "b":
        return base64.b64decode(value, validate=True)
    if not re.fullmatch("[0-9]+", value) or int(value) >= 2**32:
        raise ValueError(value)
    return int(value)


def format_node_id(node: NodeName, namespace: str = "") -> str:
    """The text for a file whose default namespace is `namespace`."""
    match node.identifier:
        case str(name):
            text = f"s={name}"
        case int(number):
            text = f"i={number}"
        case bytes(raw):
            text = f"b={base64.b64encode(raw).decode()}"
        case guid:
            text = f"g={guid}"
    if node.namespace == namespace:
        return text
    return f"nsu={node.namespace.replace('%', '%25').replace(';', '%3B')};{text}"


def identity_key(node: NodeName, field: str | None) -> str:
    """Under which a node's identity is remembered, however the agent file spells its id."""
    return format_node_id(node) + (f" field {field}" if field else "")
