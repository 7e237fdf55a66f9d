"""Node ids from plain Python values, which asyncua takes although its annotations do not."""

from typing import Any, cast

from asyncua import ua


def node_id(identifier: int | str | bytes, namespace: int = 0) -> ua.NodeId:
    return ua.NodeId(cast(Any, identifier), cast(Any, namespace))
