"""Runs `process` jobs on Dask distributed. Workers read and write the shared storage themselves."""

import logging
import time
from asyncio import run_coroutine_threadsafe
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from pbmstream._version import __version__
from pbmstream.batch.jobs import BatchOptions, Job, Outcome, failure
from pbmstream.batch.local import Progress
from pbmstream.batch.planning import plan
from pbmstream.batch.rejoining import Rejoiner
from pbmstream.batch.running import run_job
from pbmstream.errors import PbmstreamError, missing_extra

_CONNECT_S, _FIRST_WORKER_S = 10, 120
_POLL_S, _QUIET_S = 0.002, 2.0


def _plan_there(source: Path, batch: BatchOptions, version: str) -> list[Job | Outcome]:
    _check_version(version)
    return list(plan(source, batch))


def _run_there(job: Job, batch: BatchOptions, version: str) -> list[Outcome]:
    _check_version(version)
    return list(run_job(job, batch))


def _check_version(version: str) -> None:
    if version != __version__:
        raise PbmstreamError(f"a worker has pbmstream {__version__}, and the client has {version}")


def run_on_cluster(
    sources: list[Path], batch: BatchOptions, scheduler: str, progress: Progress
) -> Generator[Outcome, None, None]:
    """Dask runs a lost worker's jobs again, and those that had already written are skipped."""
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("--scheduler", "cluster") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise PbmstreamError(f"can't reach a Dask scheduler at {scheduler}: {error}") from None
    with _without_dasks_tracebacks(), client:
        try:
            if not client.nthreads():
                yield _waiting(scheduler)
            client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
            yield from _run(
                client, scheduler, sources, replace(batch, out=batch.out.absolute()), progress
            )
        except TimeoutError:
            raise PbmstreamError(f"the scheduler at {scheduler} has no workers") from None
        except Exception as error:
            if not isinstance(error, CancelledError | OSError) and client.status == "running":
                raise
            raise PbmstreamError(
                f"the Dask scheduler at {scheduler} was lost or restarted, and the remaining jobs "
                "with it: start it and its workers again, and then run the same command, which "
                "skips what is done"
            ) from None


@contextmanager
def _without_dasks_tracebacks() -> Iterator[None]:
    """Its client logs one as it fails to reconnect, which would bury the error that explains it."""

    def has_none(record: logging.LogRecord) -> bool:
        return not record.exc_info

    loggers = [logging.getLogger(name) for name in ("distributed.client", "tornado.application")]
    for logger in loggers:
        logger.addFilter(has_none)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(has_none)


def _waiting(scheduler: str) -> Outcome:
    text = f"waiting for a worker: start one with `dask worker {scheduler}`"
    return Outcome("note", Path("Dask"), text)


def _await(client: Any, scheduler: str, is_done: Callable[[], bool]) -> Iterator[Outcome]:
    """Say so once, if every worker has gone meanwhile. Asking raises if the scheduler has."""
    ask_at, told = time.monotonic() + _QUIET_S, False
    while not is_done():
        time.sleep(_POLL_S)
        if time.monotonic() >= ask_at:
            if not client.nthreads() and not told:
                told = True
                yield _waiting(scheduler)
            ask_at = time.monotonic() + _QUIET_S


def _run(
    client: Any, scheduler: str, sources: list[Path], batch: BatchOptions, progress: Progress
) -> Iterator[Outcome]:
    from distributed import as_completed

    origins = {
        client.submit(_plan_there, source, batch, __version__, pure=False): (source, False)
        for source in map(Path.absolute, sources)
    }
    finishing = as_completed(list(origins), loop=client.loop)
    rejoiner = Rejoiner(batch.integrate, batch.idle_timeout)
    done, known, unplanned = 0, 0, len(origins)

    def dispatch(items: Iterable[Job | Outcome]) -> Iterator[Outcome]:
        nonlocal known
        for item in items:
            if isinstance(item, Job):
                submitted = client.submit(_run_there, item, batch, __version__, pure=False)
                origins[submitted], known = (item.source, True), known + 1
                finishing.add(submitted)
            else:
                yield item

    while origins:
        yield from _await(client, scheduler, finishing.has_ready)
        source, is_job = origins.pop(future := next(finishing))
        # If its worker has just gone, fetching the result waits for another.
        fetching = run_coroutine_threadsafe(
            client.gather(future, asynchronous=True), client.loop.asyncio_loop
        )
        yield from _await(client, scheduler, fetching.done)
        try:
            items = fetching.result()
        except Exception as error:  # such as a job that has killed several workers
            if isinstance(error, CancelledError) or future.status != "error":
                raise  # Dask cancels every job when the scheduler goes
            items = [failure(source, error)]
        yield from dispatch(item for item in items if not rejoiner.holds(item))
        done, unplanned = done + is_job, unplanned - (not is_job)
        if not unplanned:
            yield from dispatch(rejoiner.release())
        progress(done, known)
