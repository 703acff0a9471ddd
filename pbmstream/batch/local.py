"""Runs `process` jobs on this machine's cores."""

import functools
import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from pathlib import Path
from typing import Any

from pbmstream.batch.jobs import BatchOptions, Job, Outcome
from pbmstream.batch.planning import plan
from pbmstream.batch.rejoining import Rejoiner
from pbmstream.batch.running import run_job
from pbmstream.batch.source_cache import close_sources
from pbmstream.errors import PbmstreamError

Progress = Callable[[int, int], None]  # jobs done, and jobs expected so far
_PLANNED_AHEAD = 64
_MOST_WINDOWS_WORKERS = 61  # a pool there can wait on no more
_stopping: Any = None  # in a worker: a shared flag, set once the run is given up


def pool_size(workers: int, platform: str = sys.platform) -> int:
    return min(workers, _MOST_WINDOWS_WORKERS) if platform == "win32" else workers


def run_locally(
    sources: list[Path], batch: BatchOptions, workers: int, progress: Progress
) -> Generator[Outcome, None, None]:
    waiting, rejoiner = deque(sources), Rejoiner(batch.integrate, batch.idle_timeout)

    def planned() -> Iterator[Job | Outcome]:
        while waiting:
            for item in plan(waiting.popleft(), batch):
                if len(sources) == 1 or not rejoiner.holds(item):
                    yield item
        yield from rejoiner.release()

    def overall(done: int, known: int) -> None:
        progress(done, known + len(waiting))

    try:
        if workers == 1:
            yield from _run_here(planned(), batch, overall)
        else:
            yield from _run_in_processes(planned(), batch, pool_size(workers), overall)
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
            _freeze_once()
            done += 1
        else:
            yield item


@functools.cache
def _freeze_once() -> None:
    """The first job loads the kernels. Each full collection would walk numba's objects again."""
    gc.freeze()


def _run_in_processes(
    items: Iterator[Job | Outcome], batch: BatchOptions, workers: int, progress: Progress
) -> Iterator[Outcome]:
    """Not threads: reading a recording's many small records holds the GIL for half the time."""
    running: deque[Future[list[Outcome]]] = deque()
    ready: deque[Outcome] = deque()
    done = known = 0

    def collect(most_left: int) -> Iterator[Outcome]:
        nonlocal done
        while running and (len(running) > most_left or running[0].done()):
            progress(done, known)
            ready.extend(running[0].result())
            running.popleft()  # only now, or Ctrl-C during the wait would lose its outcomes
            while ready:
                yield ready.popleft()
            done += 1

    context = multiprocessing.get_context("spawn")
    stopping = context.RawValue("b")  # not an Event, whose lock a killed worker could keep
    pool = ProcessPoolExecutor(workers, context, _start_worker, (stopping,))
    try:
        for item in items:
            if isinstance(item, Job):
                known = done + len(running) + item.remaining
                running.append(pool.submit(_run_in_worker, item, batch))
                yield from collect(workers + _PLANNED_AHEAD)
            else:
                yield item
        yield from collect(0)
    except KeyboardInterrupt:  # the frames in hand are finished, and must be counted
        stopping.value = True
        pool.shutdown(cancel_futures=True)
        yield from ready
        for future in running:
            if not (future.cancelled() or future.exception()):
                yield from future.result()
        raise
    except BrokenExecutor:
        raise PbmstreamError(
            "a worker process was killed, perhaps for want of memory: run again with fewer --jobs, "
            "which skips what is done"
        ) from None
    finally:
        stopping.value = True
        pool.shutdown(cancel_futures=True)


def _run_in_worker(job: Job, batch: BatchOptions) -> list[Outcome]:
    outcomes, rest = [], run_job(job, batch)
    while not _stopping.value and (outcome := next(rest, None)):
        outcomes.append(outcome)
    _freeze_once()
    return outcomes


def _start_worker(stopping: Any) -> None:
    """Ctrl-C is the parent's to handle, and a worker must not outlive a parent that is killed."""
    global _stopping
    _stopping = stopping
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
