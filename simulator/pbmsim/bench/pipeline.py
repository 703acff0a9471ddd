"""Benchmarks of a real `serve` process on loopback, with this process as the detector."""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zmq

from pbmsim.bench.workload import Measurement, Workload, median_seconds
from pbmstream.client.pacing import Pacer
from pbmstream.client.sender import Sender
from pbmstream.client.subscriber import Subscriber
from pbmstream.errors import PbmstreamError
from pbmstream.protocol.messages import Bytes, End, Rows, encode
from pbmstream.storage.paths import stream_folder

SERVE_RATE, RECORD_RATE = "serve", "serve --record"
_PYTHON = [sys.executable, "-P", "-m"]
_ANY_PORT = "tcp://127.0.0.1:*"
_PATIENCE_S, _LATENCY_FRAMES, _QUEUED = 120, 8, 1000


class _Served(NamedTuple):
    listen: str
    publish: str
    acknowledged: str
    out: Path


@contextmanager
def _process(*arguments: str) -> Iterator["subprocess.Popen[str]"]:
    command = [*_PYTHON, *arguments]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def _line(process: "subprocess.Popen[str]") -> str:
    if not (line := process.stdout.readline() if process.stdout else ""):
        raise PbmstreamError(f"the benchmark's process stopped early: {process.args!r}")
    return line.strip()


@contextmanager
def _serve(*flags: str) -> Iterator[_Served]:
    with tempfile.TemporaryDirectory(prefix="pbmstream-bench-", ignore_cleanup_errors=True) as out:
        arguments = ("--listen", _ANY_PORT, "--publish", _ANY_PORT, "--out", out, *flags)
        with _process("pbmstream", "serve", *arguments) as process:
            fields = dict(word.split("=") for word in _line(process).split()[1:])
            yield _Served(
                fields["listen"], fields["publish"], fields.get("acknowledged", ""), Path(out)
            )


@contextmanager
def _push(address: str) -> Iterator[zmq.Socket]:
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.linger, socket.sndhwm, socket.sndtimeo = 0, _QUEUED, 1000 * _PATIENCE_S
        socket.connect(address)
        yield socket


def _messages(
    workload: Workload, frames: int, sparse: bool = False, counts: np.ndarray | None = None
) -> list[list[Bytes]]:
    scan, counts = workload.scan, workload.counts if counts is None else counts
    return [
        encode(Rows("bench", frame, row, scan, counts[row : row + 1]), sparse)
        for frame in range(frames)
        for row in range(scan.rows)
    ]


def _bare_seconds(messages: list[list[Bytes]]) -> float:
    with _process("pbmsim.bench.sink", str(len(messages))) as sink, _push(_line(sink)) as socket:
        started = time.perf_counter()
        for parts in messages:
            socket.send_multipart(parts)
        _line(sink)
        return time.perf_counter() - started


def _await_results(subscriber: Subscriber, frames: int, out: Path) -> None:
    for _ in range(frames):
        report = subscriber.receive(_PATIENCE_S).data
        if report["missing_rows"] or not report["path"]:
            raise PbmstreamError(f"the benchmark lost rows or a result: is {out} full?")


def _serve_seconds(messages: list[list[Bytes]], frames: int, *flags: str) -> tuple[float, int]:
    """Until the last result is written; and the bytes recorded."""
    with _serve(*flags) as served:
        seconds = _push_seconds(served, messages, frames)
        return seconds, sum(path.stat().st_size for path in served.out.glob("*/*.pbm"))


def _push_seconds(served: _Served, messages: list[list[Bytes]], frames: int) -> float:
    with Subscriber(served.publish, "frame") as subscriber, _push(served.listen) as socket:
        subscriber.wait_ready(_PATIENCE_S)
        started = time.perf_counter()
        for parts in messages:
            socket.send_multipart(parts)
        _await_results(subscriber, frames, served.out)
        return time.perf_counter() - started


def throughput(workload: Workload, repeats: int) -> Iterator[Measurement]:
    frames = workload.frames
    messages, runs = _messages(workload, frames), []
    for _ in range(repeats):
        recording, recorded = _serve_seconds(messages, frames, "--record")
        runs.append((_bare_seconds(messages), _serve_seconds(messages, frames)[0], recording))
    bare, plain, with_record = _rates(workload, runs)
    yield Measurement(SERVE_RATE, plain, "Mpx/s", "bare PUSH/PULL", bare, 0.4, at_least=True)
    yield Measurement(RECORD_RATE, with_record, "Mpx/s", "serve", plain, 0.6, at_least=True)
    packing = frames * workload.counts.nbytes / recorded
    yield Measurement(
        "counts over their recording's size", packing, "times", target=5, at_least=True
    )


def imperfect_throughput(workload: Workload) -> Measurement:
    frames = workload.frames
    messages = _messages(workload, frames, counts=workload.imperfect_counts())
    (rate,) = _rates(workload, [[_serve_seconds(messages, frames, "--record")[0]]])
    name = f"{RECORD_RATE}, detector not ideal"
    return Measurement(name, rate, "Mpx/s", target=0.5, at_least=True)


def logbook_cost(workload: Workload, repeats: int) -> Measurement:
    messages, flags = _messages(workload, workload.frames), ("--logbook", "--no-logbook")
    runs = [
        [_serve_seconds(messages, workload.frames, flag)[0] for flag in flags]
        for _ in range(repeats)
    ]
    kept, without = _rates(workload, runs)
    return Measurement(
        "serve with its logbook", kept, "Mpx/s", "serve --no-logbook", without, 0.95, at_least=True
    )


def _sender_seconds(served: _Served, workload: Workload, sparse: bool, acknowledged: bool) -> float:
    address = served.acknowledged if acknowledged else served.listen
    with Subscriber(served.publish, "frame") as subscriber:
        subscriber.wait_ready(_PATIENCE_S)
        with Sender(
            address, workload.scan, timeout=_PATIENCE_S, sparse=sparse, acknowledged=acknowledged
        ) as sender:
            started = time.perf_counter()
            for _ in range(workload.frames):
                for row in workload.counts:
                    sender.send(row)
        _await_results(subscriber, workload.frames, served.out)
        seconds = time.perf_counter() - started
    shutil.rmtree(stream_folder(served.out, sender.stream), ignore_errors=True)
    return seconds


def ways_of_sending(workload: Workload, repeats: int) -> Iterator[Measurement]:
    """Into one `serve --record`. A Sender's own work takes from the processor's cores here."""
    frames, end = workload.frames, [encode(End("bench"))]
    made = [_messages(workload, frames, sparse) for sparse in (False, True)]
    ways, runs = ((False, False), (False, True), (True, False)), []
    with _serve("--record", "--acknowledged", _ANY_PORT) as served:
        for _ in range(repeats):
            runs.append([_push_seconds(served, [*messages, *end], frames) for messages in made])
            runs[-1] += [_sender_seconds(served, workload, *way) for way in ways]
    dense, sparse, plain, acknowledged, sparse_sender = _rates(workload, runs)
    floor = "a plain Sender"
    yield Measurement("acknowledged Sender", acknowledged, "Mpx/s", floor, plain, 0.85, True)
    yield Measurement("sparse rows, made beforehand", sparse, "Mpx/s", "dense", dense, 1, True)
    yield Measurement("sparse Sender, on the same cores", sparse_sender, "Mpx/s", floor, plain)
    sizes = [sum(len(part) for parts in messages for part in parts) for messages in made]
    fewer = sizes[0] / sizes[1]
    yield Measurement("dense over sparse bytes", fewer, "times", target=5, at_least=True)


def _rates(workload: Workload, runs: Sequence[Sequence[float]]) -> list[float]:
    """Mpx/s, from each column's median seconds."""
    return (workload.frames * workload.scan.pixels / np.median(runs, axis=0) / 1e6).tolist()


def latency(workload: Workload) -> Iterator[Measurement]:
    scan, frames = workload.scan, min(workload.frames, _LATENCY_FRAMES)
    messages = _messages(workload, frames)
    sent, heard, written = np.empty(len(messages)), np.full(len(messages), np.nan), np.empty(frames)

    def send(socket: zmq.Socket) -> None:
        pacer = Pacer()
        for index, parts in enumerate(messages):
            pacer.wait(scan.cols / workload.pixel_rate)
            sent[index] = time.perf_counter()
            socket.send_multipart(parts)

    with (
        _serve() as served,
        Subscriber(served.publish, ("beam", "frame")) as subscriber,
        _push(served.listen) as socket,
        ThreadPoolExecutor(1) as pool,
    ):
        subscriber.wait_ready(_PATIENCE_S)
        sending, done = pool.submit(send, socket), 0
        while done < frames:
            message, now = subscriber.receive(_PATIENCE_S), time.perf_counter()
            if message.topic == "beam":
                heard[message.data["frame"] * scan.rows + message.data["row"]] = now
            else:
                written[message.data["frame"]], done = now, done + 1
        sending.result()
    median, worst = (1e3 * np.nanquantile(heard - sent, (0.5, 0.99))).tolist()
    pace = f"at {workload.pixel_rate / 1e6:g} Mpx/s"
    yield Measurement(f"row to beam {pace}, median", median, "ms", target=2)
    yield Measurement(f"row to beam {pace}, 99th percentile", worst, "ms", target=20)
    closing = float((written - sent[scan.rows - 1 :: scan.rows]).max())
    yield Measurement("last row to result file, slowest", closing, "s", target=0.3)


def start_up() -> Iterator[Measurement]:
    def start() -> None:
        with _serve():
            pass

    def show_help() -> None:
        subprocess.run([*_PYTHON, "pbmstream", "--help"], stdout=subprocess.DEVNULL, check=True)

    ready, helped = median_seconds(start, show_help, repeats=3)
    yield Measurement("start to ready", ready, "s", target=3)
    yield Measurement("--help", helped, "s", target=0.4)
