"""A loopback TCP forwarder that can delay, cut, swallow and redirect."""

import asyncio
from contextlib import suppress


class Relay:
    def __init__(self, target_port):
        self.target_port = target_port
        # Seconds added to each piece of traffic.
        self.request_delay = self.reply_delay = 0.0
        self.swallow_replies = False
        self.traffic = bytearray()
        self.recording = False
        self._transports = set()
        self._tasks = set()
        self._held = set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.endpoint = f"opc.tcp://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.heal()
        self.cut()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    @property
    def open_connections(self):
        return len(self._tasks)

    def hold_requests(self):
        """Until `heal`, on the present connections. They arrive even if the client has left."""
        self._held = set(self._transports)

    def cut(self):
        for transport in list(self._transports):
            transport.abort()

    def heal(self):
        self.request_delay = self.reply_delay = 0.0
        self.swallow_replies = False
        self._held = set()

    def redirect(self, port):
        self.target_port = port
        self.cut()

    async def _serve(self, from_client, to_client):
        self._tasks.add(asyncio.current_task())
        ends = {to_client.transport}
        try:
            with suppress(OSError):
                from_server, to_server = await asyncio.open_connection(
                    "127.0.0.1", self.target_port
                )
                ends.add(to_server.transport)
                self._transports |= ends
                await asyncio.gather(
                    self._pump(from_client, to_server, replies=False),
                    self._pump(from_server, to_client, replies=True),
                )
        finally:
            for transport in ends:
                transport.abort()
            self._transports -= ends
            self._tasks.discard(asyncio.current_task())

    async def _pump(self, reader, writer, replies):
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                if self.recording:
                    self.traffic += data
                if delay := self.reply_delay if replies else self.request_delay:
                    await asyncio.sleep(delay)
                while not replies and writer.transport in self._held:
                    await asyncio.sleep(0.005)
                if not ((replies and self.swallow_replies) or writer.is_closing()):
                    writer.write(data)
        writer.close()
