"""The processes that a benchmark talks to, and the messages that it sends them."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zmq

from pbmsim.bench.workload import Workload
from pbmstream.errors import PbmstreamError
from pbmstream.protocol.messages import Bytes, Rows, encode

PYTHON = [sys.executable, "-P", "-m"]
ANY_PORT = "tcp://127.0.0.1:*"
PATIENCE_S, _QUEUED = 120, 1000


class Served(NamedTuple):
    listen: str
    publish: str
    acknowledged: str
    out: Path


@contextmanager
def child(*arguments: str) -> Iterator["subprocess.Popen[str]"]:
    command = [*PYTHON, *arguments]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def next_line(process: "subprocess.Popen[str]") -> str:
    if not (line := process.stdout.readline() if process.stdout else ""):
        raise PbmstreamError(f"the benchmark's process stopped early: {process.args!r}")
    return line.strip()


@contextmanager
def serving(*flags: str) -> Iterator[Served]:
    with tempfile.TemporaryDirectory(prefix="pbmstream-bench-", ignore_cleanup_errors=True) as out:
        arguments = ("--listen", ANY_PORT, "--publish", ANY_PORT, "--out", out, *flags)
        with child("pbmstream", "serve", *arguments) as process:
            fields = dict(word.split("=") for word in next_line(process).split()[1:])
            yield Served(
                fields["listen"], fields["publish"], fields.get("acknowledged", ""), Path(out)
            )


@contextmanager
def pushing(address: str) -> Iterator[zmq.Socket]:
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.linger, socket.sndhwm, socket.sndtimeo = 0, _QUEUED, 1000 * PATIENCE_S
        socket.connect(address)
        yield socket


def row_messages(
    workload: Workload, frames: int, sparse: bool = False, counts: np.ndarray | None = None
) -> list[list[Bytes]]:
    scan, counts = workload.scan, workload.counts if counts is None else counts
    return [
        encode(Rows("bench", frame, row, scan, counts[row : row + 1]), sparse)
        for frame in range(frames)
        for row in range(scan.rows)
    ]
