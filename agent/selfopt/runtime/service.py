"""The agent as a process: signals, and the monitoring port beside it."""

import asyncio
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from selfopt.runtime.agent import Agent
from selfopt.runtime.setup import Setup
from selfopt.runtime.status import Status


async def serve(
    load: Callable[[], Setup], give_up_after: float | None = None, cycles: int | None = None
) -> Status:
    """Run until a signal, or for so many cycles. SIGHUP calls `load` again."""
    agent = Agent(load(), give_up_after)

    def stop_when_done(_seconds: float) -> None:
        if cycles is not None and agent.status.cycles >= cycles:
            agent.stop()

    agent.status.on_cycle.append(stop_when_done)
    stops = dict.fromkeys(("SIGTERM", "SIGINT", "SIGBREAK"), agent.stop)
    with _handling(stops | {"SIGHUP": lambda: agent.reload(load)}):
        await agent.run()
    return agent.status


@contextmanager
def _handling(actions: dict[str, Callable[[], None]]) -> Iterator[None]:
    """By `signal.signal` and by name, since Windows lacks SIGHUP and the loop's own handlers."""
    loop = asyncio.get_running_loop()
    known = {getattr(signal, name): act for name, act in actions.items() if hasattr(signal, name)}
    before = {
        number: signal.signal(number, lambda number, _: loop.call_soon_threadsafe(known[number]))
        for number in known
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
