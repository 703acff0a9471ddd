"""Runs `process` jobs on this machine's cores."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from pbmstream.service.jobs import Job, Order, Outcome, plan, run_job
from pbmstream.service.source_cache import close_sources

Progress = Callable[[int, int], None]  # jobs done, and jobs known so far
_PLANNED_AHEAD = 64


def run_locally(
    sources: list[Path], order: Order, threads: int, progress: Progress
) -> Iterator[Outcome]:
    """The kernels release the GIL, so threads share the cores with nothing to copy between them."""
    running: deque[Future[list[Outcome]]] = deque()
    done = 0

    def collect(most_left: int) -> Iterator[Outcome]:
        nonlocal done
        while running and (len(running) > most_left or running[0].done()):
            progress(done, done + len(running))
            yield from running.popleft().result()
            done += 1

    pool = ThreadPoolExecutor(threads, "process")
    try:
        for source in sources:
            for item in plan(source, order):
                if isinstance(item, Job):
                    running.append(pool.submit(run_job, item, order))
                    yield from collect(threads + _PLANNED_AHEAD)
                else:
                    yield item
            yield from collect(threads - 1)  # or each file in hand would be opened again
        yield from collect(0)
        progress(done, done)
    finally:
        pool.shutdown(cancel_futures=True)
        close_sources()
