"""Runs `process` jobs on Dask distributed. Workers read and write the shared storage themselves."""

from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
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
    with client:
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
            yield from _run(client, sources, replace(batch, out=batch.out.absolute()), progress)
        except TimeoutError:
            raise PbmstreamError(f"the scheduler at {scheduler} has no workers") from None
        except Exception as error:
            if not isinstance(error, CancelledError | OSError) and client.status == "running":
                raise
            raise PbmstreamError(
                f"the Dask scheduler at {scheduler} was lost or restarted, and the remaining jobs "
                "with it: run again once it is back, which skips what is done"
            ) from None


def _run(
    client: Any, sources: list[Path], batch: BatchOptions, progress: Progress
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

    for future in finishing:
        source, is_job = origins.pop(future)
        try:
            items = future.result()
        except Exception as error:  # such as a job that has killed several workers
            if isinstance(error, CancelledError) or future.status != "error":
                raise  # Dask cancels every job when the scheduler goes
            items = [failure(source, error)]
        yield from dispatch(item for item in items if not rejoiner.holds(item))
        done, unplanned = done + is_job, unplanned - (not is_job)
        if not unplanned:
            yield from dispatch(rejoiner.release())
        progress(done, known)
