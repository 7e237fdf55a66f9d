"""Headless Chromium, driven over its DevTools socket on loopback."""

import asyncio
import base64
import itertools
import os
import shutil
import subprocess
import tempfile
import time
from contextlib import asynccontextmanager
from pathlib import Path

import aiohttp

from tests.support.waiting import until

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--remote-debugging-port=0",
]


class Tab:
    def __init__(self, socket):
        self._socket, self._numbers = socket, itertools.count()
        self.notifications = []

    async def call(self, method, **parameters):
        number = next(self._numbers)
        await self._socket.send_json({"id": number, "method": method, "params": parameters})
        while (message := await self._socket.receive_json(timeout=120)).get("id") != number:
            self.notifications.append(message)
        assert "error" not in message, message
        return message["result"]

    async def open(self, url):
        await self.call("Page.navigate", url=url)
        await self.wait("location.protocol == 'http:' && document.readyState == 'complete'")

    async def value(self, script):
        answer = await self.call("Runtime.evaluate", expression=script, returnByValue=True)
        return answer["result"].get("value")

    async def text(self):
        """What a reader can see."""
        return await self.value("document.body.innerText")

    async def wait(self, script, seconds=60):
        deadline = time.monotonic() + seconds
        while not await self.value(script):
            assert time.monotonic() < deadline, f"never true: {script}\n{await self.text()}"
            await asyncio.sleep(0.1)

    async def shows(self, words):
        await self.wait(f"document.body.innerText.includes({words!r})")

    def events(self, method):
        return [note["params"] for note in self.notifications if note.get("method") == method]

    async def resize(self, width, height=900):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        await self.call("Emulation.setDeviceMetricsOverride", **size)

    async def screenshot(self, path):
        width, height = await self.value("[innerWidth, document.body.offsetHeight]")
        clip = {"x": 0, "y": 0, "width": width, "height": height, "scale": 1}
        shot = await self.call("Page.captureScreenshot", clip=clip, captureBeyondViewport=True)
        Path(path).write_bytes(base64.b64decode(shot["data"]))


@asynccontextmanager
async def browser_tab():
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
        command = [CHROMIUM, *FLAGS, *as_root, f"--user-data-dir={profile}", "about:blank"]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        try:
            announced = Path(profile, "DevToolsActivePort")
            port, *_ = await until(lambda: announced.exists() and announced.read_text().split())
            async with aiohttp.ClientSession() as session:
                async with session.put(f"http://127.0.0.1:{port}/json/new") as response:
                    address = (await response.json())["webSocketDebuggerUrl"]
                async with session.ws_connect(address, max_msg_size=0) as socket:
                    tab = Tab(socket)
                    for domain in ("Network", "Log", "Runtime"):
                        await tab.call(f"{domain}.enable")
                    await tab.resize(1280)
                    yield tab
        finally:
            process.terminate()
            process.wait(30)
