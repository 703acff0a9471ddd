"""Runs `process` jobs on Dask distributed. Workers read and write the shared storage themselves."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from pbmstream._version import __version__
from pbmstream.batch.jobs import BatchOptions, Job, Outcome, failure, plan, run_job
from pbmstream.batch.local import Progress
from pbmstream.errors import PbmstreamError, missing_extra

_CONNECT_S, _FIRST_WORKER_S = 10, 120


def _plan_there(source: Path, batch: BatchOptions, version: str) -> list[Job | Outcome]:
    _check_version(version)
    return list(plan(source, batch))


def _run_there(job: Job, batch: BatchOptions, version: str) -> list[Outcome]:
    _check_version(version)
    return run_job(job, batch)


def _check_version(version: str) -> None:
    if version != __version__:
        raise PbmstreamError(f"a worker has pbmstream {__version__}, and the client has {version}")


def run_on_cluster(
    sources: list[Path], batch: BatchOptions, scheduler: str, progress: Progress
) -> Iterator[Outcome]:
    """Dask runs a lost worker's jobs again, and those that had already written are skipped."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise missing_extra("--scheduler", "cluster") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise PbmstreamError(f"can't reach a Dask scheduler at {scheduler}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
        except TimeoutError:
            raise PbmstreamError(f"the scheduler at {scheduler} has no workers") from None
        batch, done, known = replace(batch, out=batch.out.absolute()), 0, 0
        origins = {
            client.submit(_plan_there, source, batch, __version__, pure=False): (source, False)
            for source in map(Path.absolute, sources)
        }
        finishing = as_completed(list(origins), loop=client.loop)
        for future in finishing:
            source, is_job = origins.pop(future)
            try:
                items = future.result()
            except Exception as error:  # such as a job that has killed several workers
                items = [failure(source, error)]
            for item in items:
                if isinstance(item, Job):
                    submitted = client.submit(_run_there, item, batch, __version__, pure=False)
                    origins[submitted], known = (source, True), known + 1
                    finishing.add(submitted)
                else:
                    yield item
            done += is_job
            progress(done, known)
