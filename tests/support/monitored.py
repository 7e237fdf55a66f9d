"""Agents with a monitoring port, and reading that port as a scraper does."""

import asyncio
import time
from contextlib import asynccontextmanager

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from selfopt.runtime.monitoring import monitor
from tests.support.mock_dcs import RunningAgent, write_agent_file

# For a MockDcs that does not swing: its cost y = u has the slope 1.
ISOPE = """
[isope]
cost = "y"
sample = "50ms"
window = "4s"
update = "250ms"
hold = "200ms"
time_constant = "100ms"
drift_order = 0
step = 0.002
excitation = 0.01
"""


async def get(url, method="GET"):
    async with aiohttp.ClientSession() as session, session.request(method, url) as response:
        return response.status, await response.text()


class Samples(list):
    def of(self, name, **labels):
        """The values of a metric, named without selfopt_, that have these labels."""
        wanted = (f"selfopt_{name}", name)
        return [s.value for s in self if s.name in wanted and labels.items() <= s.labels.items()]


async def scrape(url):
    code, text = await get(f"{url}/metrics")
    assert code == 200, text
    return Samples(s for family in text_string_to_metric_families(text) for s in family.samples)


async def eventually(ask, holds=bool, seconds=60):
    """Asks until the answer holds, and returns it. The port reuses an answer for a moment."""
    deadline = time.monotonic() + seconds
    while not holds(answer := await ask()):
        assert time.monotonic() < deadline, f"after {seconds} s it is still: {answer}"
        await asyncio.sleep(0.05)
    return answer


class MonitoredAgent(RunningAgent):
    url = ""

    async def metrics(self, holds):
        return await eventually(lambda: scrape(self.url), holds)

    async def answers(self, path, code=200, words=""):
        def holds(answer):
            return answer[0] == code and words in answer[1]

        return (await eventually(lambda: get(self.url + path), holds))[1]


@asynccontextmanager
async def monitored(path):
    running = MonitoredAgent(path)
    async with monitor(running.status, "127.0.0.1:0") as running.url:
        try:
            yield running
        finally:
            running.agent.stop()
            await running.task


def monitored_agent(folder, endpoint, **tables):
    return monitored(write_agent_file(folder, endpoint, **tables))


def isope_agent(folder, endpoint):
    path = write_agent_file(folder, endpoint, control={"method": "isope"})
    path.write_text(path.read_text().replace('design = "design.json"\n', "") + ISOPE)
    return monitored(path)


def with_monitoring(path, port):
    path.write_text(f'{path.read_text()}[monitoring]\nlisten = "127.0.0.1:{port}"\n')
    return path
