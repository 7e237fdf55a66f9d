"""The agent as a process: signals, systemd, and the monitoring port beside it."""

import asyncio
import logging
import signal
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack, contextmanager

from selfopt.errors import BadInput
from selfopt.host.setup import Setup
from selfopt.runtime.agent import Agent
from selfopt.runtime.status import Status
from selfopt.runtime.systemd import notifying_systemd

log = logging.getLogger("selfopt")


async def serve(
    load: Callable[[], Setup], give_up_after: float | None = None, cycles: int | None = None
) -> Status:
    """Run until a signal, or for so many cycles. SIGHUP calls `load` again."""
    agent = Agent(load(), give_up_after)

    def stop_when_done(_seconds: float) -> None:
        if cycles is not None and agent.status.cycles >= cycles:
            agent.stop()

    def stop() -> None:
        agent.stop()
        ask_for_time()

    agent.status.on_cycle.append(stop_when_done)
    stops = dict.fromkeys(("SIGTERM", "SIGINT", "SIGBREAK"), stop)
    async with AsyncExitStack() as stack:
        ask_for_time = stack.enter_context(notifying_systemd(agent.status))
        stack.enter_context(_handling(stops | {"SIGHUP": lambda: agent.reload(load)}))
        await _open_monitoring(agent.status, stack)
        await agent.run()
    return agent.status


async def _open_monitoring(status: Status, stack: AsyncExitStack) -> None:
    if (settings := status.setup.file.monitoring) is None:
        return
    from selfopt.runtime.monitoring import monitor  # an agent without it is spared the memory

    try:
        url = await stack.enter_async_context(monitor(status, settings.listen))
    except BadInput as error:
        raise BadInput(f"{status.setup.path}: monitoring.listen: {error}") from error
    log.info("status page and metrics at %s", url, extra={"kind": "monitoring"})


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
