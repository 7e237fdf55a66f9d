"""Reading nodes that are encoded only once, which saves about a fifth of a read's own cost."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from asyncua import ua
from asyncua.client.client import Client
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary

_READ_REQUEST = ua.ReadRequest().TypeId


class _EncodedArray(bytes):
    """On the wire, a byte string and an array differ only in what their leading length counts."""

    size: int

    def __new__(cls, items: Sequence[bytes]) -> Self:
        array = super().__new__(cls, b"".join(items))
        array.size = len(items)
        return array

    def __len__(self) -> int:
        return self.size


@dataclass
class _Request:
    """The fields of `ua.ReadRequest`, in its order."""

    TypeId: ua.NodeId
    RequestHeader: ua.RequestHeader
    MaxAge: ua.Double
    TimestampsToReturn: ua.TimestampsToReturn
    NodesToRead: ua.ByteString


def item_to_read(node: ua.NodeId, attribute: int = AttributeIds.Value) -> bytes:
    return struct_to_binary(ua.ReadValueId(NodeId=node, AttributeId=ua.UInt32(attribute)))


async def read_items(
    client: Client, items: Sequence[bytes], max_age: float, timeout: float | None
) -> list[ua.DataValue]:
    """One request. Times are in seconds; without a `timeout` the client's own applies."""
    request = _Request(
        _READ_REQUEST,
        ua.RequestHeader(),
        ua.Double(1000 * max_age),
        ua.TimestampsToReturn.Source,
        _EncodedArray(items),  # type: ignore[arg-type]
    )
    answer = await client.uaclient._send_request(request, timeout)
    response = struct_from_binary(ua.ReadResponse, answer)
    response.ResponseHeader.ServiceResult.check()
    return response.Results
