"""`process` and `inspect` on a recording, beside `reconstruct` of the same frames."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from pbmsim.acquisition import record
from pbmsim.bench.workload import Measurement, Workload, median_seconds
from pbmstream import reconstruct
from pbmstream.batch.jobs import BatchOptions
from pbmstream.batch.local import run_locally
from pbmstream.errors import PbmstreamError
from pbmstream.formats.importers import ImportOptions
from pbmstream.frames.settings import Settings
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.messages import End, Rows
from pbmstream.storage.inspection import recording_facts

_FRAMES = 40


@contextmanager
def _one_core() -> Iterator[None]:
    """Threads that start meanwhile inherit it. Only Linux can do this."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _process(recording: Path, out: Path) -> None:
    batch = BatchOptions(out, Settings(), ImportOptions(), Limits())
    for outcome in run_locally([recording], batch, 1, lambda done, known: None):
        if outcome.status != "written":
            raise PbmstreamError(f"the benchmark's recording was not processed: {outcome.text}")


def recording_costs(workload: Workload) -> Iterator[Measurement]:
    scan, counts = workload.scan, workload.counts
    rows = (
        Rows("bench", frame, row, scan, counts[row : row + 1])
        for frame in range(_FRAMES)
        for row in range(scan.rows)
    )
    with tempfile.TemporaryDirectory(prefix="pbmstream-bench-") as folder, _one_core():
        recording = record(rows, End("bench"), Path(folder) / "bench.pbm", None)
        out = Path(folder) / "results"
        tasks = (
            lambda: [reconstruct(counts).frame for _ in range(_FRAMES)],
            lambda: _process(recording, out),
            lambda: list(recording_facts(recording, Limits(), idle_timeout=10)),
        )
        seconds = median_seconds(*tasks, repeats=3, tidy=partial(shutil.rmtree, out, True))
    floor, processed, inspected = (1e9 * each / (_FRAMES * scan.pixels) for each in seconds)
    yield Measurement("process, on one core", processed, "ns/px", "reconstruct", floor, 1.6)
    yield Measurement("inspect", inspected, "ns/px", "reconstruct", floor, 0.3)
