"""Runs `process` jobs on this machine's cores."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from pathlib import Path

from pbmstream.batch.jobs import BatchOptions, Job, Outcome, plan, run_job
from pbmstream.batch.source_cache import close_sources
from pbmstream.errors import PbmstreamError

Progress = Callable[[int, int], None]  # jobs done, and jobs expected so far
_PLANNED_AHEAD = 64


def run_locally(
    sources: list[Path], batch: BatchOptions, workers: int, progress: Progress
) -> Iterator[Outcome]:
    waiting = deque(sources)

    def planned() -> Iterator[Job | Outcome]:
        while waiting:
            yield from plan(waiting.popleft(), batch)

    def overall(done: int, known: int) -> None:
        progress(done, known + len(waiting))

    try:
        if workers == 1:
            yield from _run_here(planned(), batch, overall)
        else:
            yield from _run_in_processes(planned(), batch, workers, overall)
    finally:
        close_sources()


def _run_here(
    items: Iterator[Job | Outcome], batch: BatchOptions, progress: Progress
) -> Iterator[Outcome]:
    done = 0
    for item in items:
        if isinstance(item, Job):
            progress(done, done + item.remaining)
            yield from run_job(item, batch)
            done += 1
        else:
            yield item


def _run_in_processes(
    items: Iterator[Job | Outcome], batch: BatchOptions, workers: int, progress: Progress
) -> Iterator[Outcome]:
    """Not threads: reading a recording's many small records holds the GIL for half the time."""
    running: deque[Future[list[Outcome]]] = deque()
    done = known = 0

    def collect(most_left: int) -> Iterator[Outcome]:
        nonlocal done
        while running and (len(running) > most_left or running[0].done()):
            progress(done, known)
            yield from running.popleft().result()
            done += 1

    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker)
    try:
        for item in items:
            if isinstance(item, Job):
                known = done + len(running) + item.remaining
                running.append(pool.submit(run_job, item, batch))
                yield from collect(workers + _PLANNED_AHEAD)
            else:
                yield item
        yield from collect(0)
    except BrokenExecutor:
        raise PbmstreamError(
            "a worker process was killed, perhaps for want of memory: run again with fewer --jobs, "
            "which skips what is done"
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    """Ctrl-C is the parent's to handle, and a worker must not outlive a parent that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
