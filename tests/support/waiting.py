"""Waiting for a condition, with a deadline generous enough for a busy machine."""

import asyncio
import time


async def until(condition, seconds=60, explain=lambda: ""):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still waiting after {seconds} s. {explain()}"
        await asyncio.sleep(0.005)
    return result
