"""Output folders, filled without a server."""

import csv
from dataclasses import replace
from datetime import UTC, datetime

from pbmstream import reconstruct
from pbmstream.storage.results import result_path, write_result
from support import run_cli

START_S = 1_772_370_600.0
SCAN = {"dwell_s": 2e-6, "pixel_size_m": 2e-9}


def timestamp(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat("T", "milliseconds")


def store(out, result, stream="run", frame=0, start_s=None, seconds=1.0):
    """By default, frames start ten seconds apart."""
    start_s = START_S + 10 * frame if start_s is None else start_s
    times = {"started": timestamp(start_s), "ended": timestamp(start_s + seconds)}
    named = replace(result, stream=stream, frame=frame, **times)
    return write_result(named, result_path(out, stream, frame, result.frames > 1))


def store_run(out, microscope, frames, stream="run"):
    """Return the particles that the simulator delivered."""
    delivered = 0.0
    for number in range(frames):
        counts, _, dose = microscope.frame()
        store(out, reconstruct(counts, scan=microscope.scan), stream, number)
        delivered += dose.sum()
    return delivered


def report(out, *flags):
    """What `pbmstream report` printed, and the rows of its CSV."""
    table = out.parent / "report.csv"
    done = run_cli("report", out, "--csv", table, *flags)
    assert done.returncode == 0, done.stderr
    with table.open(newline="", encoding="utf-8") as file:
        return done, list(csv.DictReader(file))
