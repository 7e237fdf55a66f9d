"""Sharing the sizes of a search among threads, within a time limit.

One thread at a time walks a size, and no size uses another's results. So the answers are the same
on any number of threads.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

from selfopt.design.search.kernels.state import SubsetProblem
from selfopt.design.search.walk import Walk

REPORT_SECONDS = 0.1


class Found(NamedTuple):
    problem: SubsetProblem
    subsets: list[list[int]]  # columns of the problem, cheapest subset first
    proven: bool


class Search:
    def __init__(
        self,
        problems: list[SubsetProblem],
        forced: int,
        best: int,
        time_limit: float | None,
        progress: Callable[[float, float], None] | None,
        take: Callable[[Found], None],
    ) -> None:
        """`take` gets each size as it ends, in the thread that searched it."""
        self._forced, self._best, self._progress = forced, best, progress
        self._queue = deque[SubsetProblem | Walk](problems)
        self._share_done = {problem.size: 0.0 for problem in problems}
        self._reported = time.monotonic()
        self._deadline = self._reported + (math.inf if time_limit is None else time_limit)
        self._take = take
        self._stopped = False

    def run(self, threads: int) -> None:
        """The calling thread works too. It alone reports progress, and Ctrl-C reaches it."""
        with ThreadPoolExecutor(threads) as pool:
            try:
                others = [pool.submit(self._work) for _ in range(threads - 1)]
                self._work(self._report)
                while wait(others, REPORT_SECONDS).not_done:
                    self._report(time.monotonic())
            finally:
                self._stopped = True
        for other in others:
            other.result()
        if self._progress:
            self._progress(len(self._share_done), len(self._share_done))

    def _work(self, report: Callable[[float], None] | None = None) -> None:
        while walk := self._next():
            while not self._stopped:
                walk.take_turn()
                now = time.monotonic()
                ended = walk.finished or (now >= self._deadline and len(walk.subsets) > 0)
                if self._progress:
                    size, shares = walk.problem.size, self._share_done
                    shares[size] = 1.0 if ended else max(shares[size], walk.share_done)
                if report:
                    report(now)
                if ended:
                    self._take(Found(walk.problem, walk.subsets.tolist(), walk.finished))
                    break
                if self._deadline < math.inf:  # take turns, so a hard size cannot starve the others
                    self._queue.append(walk)
                    break

    def _next(self) -> Walk | None:
        try:
            waiting = None if self._stopped else self._queue.popleft()
        except IndexError:
            return None
        if isinstance(waiting, SubsetProblem):  # its arrays are made only now
            return Walk(waiting, self._forced, self._best)
        return waiting

    def _report(self, now: float) -> None:
        if self._progress and now - self._reported > REPORT_SECONDS:
            self._reported = now
            self._progress(sum(self._share_done.values()), len(self._share_done))
