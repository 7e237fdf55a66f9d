"""Values that the server sends as they change, and knowing when it has stopped."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self

from asyncua import ua

from selfopt.runtime.opcua.failures import status_name
from selfopt.runtime.opcua.server import ServerView

# A server sends changes or a keep-alive in every interval, or every other. After this many without
# either, and at least these seconds, the values are stale.
SILENT_INTERVALS, SHORTEST_SILENCE = 5, 0.5
_LIFETIME = 60.0  # seconds for which the server keeps it unattended
_NOT_YET = ua.DataValue(
    StatusCode=ua.StatusCode(ua.UInt32(ua.StatusCodes.BadWaitingForInitialData))
)


class Subscription:
    def __init__(self) -> None:
        # The nodes that the server has agreed to send, each with the place of its latest value.
        self.places: dict[ua.NodeId, int] = {}
        self.latest: list[ua.DataValue] = []
        # The places whose values have changed since the reader last cleared this.
        self.changed: set[int] = set()
        # Why it can never be trusted again.
        self.failure = ""
        self._heard, self._longest_silence = time.monotonic(), SHORTEST_SILENCE
        self._sequence_number = 0
        self._news = asyncio.Event()

    @classmethod
    async def open(
        cls, server: ServerView, nodes: Sequence[ua.NodeId], interval: float, wait: float
    ) -> Self:
        """Waits up to `wait` seconds for the first values."""
        subscription, services = cls(), server.client.uaclient
        subscription.latest = [_NOT_YET] * len(nodes)
        wish = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=ua.Double(1000 * interval),
            RequestedLifetimeCount=ua.UInt32(max(round(_LIFETIME / interval), 3)),
            RequestedMaxKeepAliveCount=ua.UInt32(1),
        )
        wish.PublishingEnabled = True
        server.on_request()
        granted = await services.create_subscription(wish, subscription._take)
        between = (
            granted.RevisedPublishingInterval / 1000 * max(granted.RevisedMaxKeepAliveCount, 1)
        )
        subscription._longest_silence = max(SILENT_INTERVALS * between, SHORTEST_SILENCE)

        async def monitor(batch: Sequence[int]) -> list[ua.MonitoredItemCreateResult]:
            items = [_item(nodes[place], place, interval) for place in batch]
            return await services.create_monitored_items(
                ua.CreateMonitoredItemsParameters(
                    granted.SubscriptionId, ua.TimestampsToReturn.Source, items
                )
            )

        results = await server.in_batches("Monitor", range(len(nodes)), monitor)
        places = [place for place, result in enumerate(results) if result.StatusCode.is_good()]
        subscription.places = {nodes[place]: place for place in places}
        with suppress(TimeoutError):
            async with asyncio.timeout(wait):
                while any(subscription.latest[place] is _NOT_YET for place in places):
                    await subscription._news.wait()
                    subscription._news.clear()
        return subscription

    @property
    def overdue(self) -> float:
        """Positive if it has been silent for too long: by so many seconds."""
        return time.monotonic() - self._heard - self._longest_silence

    def _take(self, published: ua.PublishResult) -> None:
        self._heard, message = time.monotonic(), published.NotificationMessage
        notices: list[Any] = message.NotificationData or []
        for notice in notices:
            if isinstance(notice, ua.StatusChangeNotification):
                self.failure = f"the subscription has ended ({status_name(notice.Status.value)})"
            for item in getattr(notice, "MonitoredItems", None) or []:
                if item.ClientHandle < len(self.latest):
                    self.latest[item.ClientHandle] = item.Value
                    self.changed.add(item.ClientHandle)
        # A keep-alive bears the number of the next message. A change in a lost one is never resent.
        if message.SequenceNumber > self._sequence_number + 1 > 1:
            self.failure = self.failure or "a message of the subscription was lost"
        if notices:
            self._sequence_number = message.SequenceNumber
        self._news.set()


def _item(node: ua.NodeId, place: int, interval: float) -> ua.MonitoredItemCreateRequest:
    sampling = ua.MonitoringParameters(
        ClientHandle=ua.UInt32(place),
        SamplingInterval=ua.Double(1000 * interval),
        QueueSize=ua.UInt32(1),
    )
    value = ua.ReadValueId(NodeId=node, AttributeId=ua.UInt32(ua.AttributeIds.Value))
    sampling.DiscardOldest = True
    return ua.MonitoredItemCreateRequest(value, ua.MonitoringMode.Reporting, sampling)
