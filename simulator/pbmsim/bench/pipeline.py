"""Benchmarks of a real `serve` process on loopback, with this process as the detector."""

import json
import subprocess
import time
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from pbmsim.bench.children import (
    ANY_PORT,
    PATIENCE_S,
    PYTHON,
    Served,
    child,
    next_line,
    pushing,
    row_messages,
    serving,
)
from pbmsim.bench.workload import Measurement, Workload, median_seconds
from pbmstream.client.sender import Sender
from pbmstream.client.subscriber import Subscriber
from pbmstream.errors import PbmstreamError
from pbmstream.protocol.messages import Bytes, End, encode

SERVE_RATE, RECORD_RATE = "serve", "serve --record"


def _bare_seconds(messages: list[list[Bytes]]) -> float:
    with child("pbmsim.bench.sink", str(len(messages))) as sink, pushing(next_line(sink)) as socket:
        started = time.perf_counter()
        for parts in messages:
            socket.send_multipart(parts)
        return float(json.loads(next_line(sink))[-1] - started)


def _await_results(subscriber: Subscriber, frames: int, out: Path) -> None:
    for _ in range(frames):
        report = subscriber.receive(PATIENCE_S).data
        if report["missing_rows"] or not report["path"]:
            raise PbmstreamError(f"the benchmark lost rows or a result: is {out} full?")


def _serve_seconds(messages: list[list[Bytes]], frames: int, *flags: str) -> tuple[float, int]:
    """Until the last result is written; and the bytes recorded."""
    with serving(*flags) as served:
        seconds = _push_seconds(served, messages, frames)
        return seconds, sum(path.stat().st_size for path in served.out.glob("*/*.pbm"))


def _push_seconds(served: Served, messages: list[list[Bytes]], frames: int) -> float:
    with Subscriber(served.publish, "frame") as subscriber, pushing(served.listen) as socket:
        subscriber.wait_ready(PATIENCE_S)
        started = time.perf_counter()
        for parts in messages:
            socket.send_multipart(parts)
        _await_results(subscriber, frames, served.out)
        return time.perf_counter() - started


def throughput(workload: Workload, repeats: int) -> Iterator[Measurement]:
    frames = workload.frames
    messages, runs = row_messages(workload, frames), []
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


def imperfect_throughput(workload: Workload, repeats: int) -> Measurement:
    frames, kinds = workload.frames, (workload.counts, workload.imperfect_counts())
    made = [row_messages(workload, frames, counts=counts) for counts in kinds]
    runs = [[_serve_seconds(each, frames, "--record")[0] for each in made] for _ in range(repeats)]
    ideal, rate = _rates(workload, runs)
    name = f"{RECORD_RATE}, detector not ideal"
    return Measurement(name, rate, "Mpx/s", "ideal counts", ideal, 0.65, at_least=True)


def logbook_cost(workload: Workload, repeats: int) -> Measurement:
    messages, flags = row_messages(workload, workload.frames), ("--logbook", "--no-logbook")
    runs = [
        [_serve_seconds(messages, workload.frames, flag)[0] for flag in flags]
        for _ in range(repeats)
    ]
    kept, without = _rates(workload, runs)
    return Measurement(
        "serve with its logbook", kept, "Mpx/s", "serve --no-logbook", without, 0.95, at_least=True
    )


def _sender_seconds(served: Served, workload: Workload, sparse: bool, acknowledged: bool) -> float:
    address = served.acknowledged if acknowledged else served.listen
    with Subscriber(served.publish, "frame") as subscriber:
        subscriber.wait_ready(PATIENCE_S)
        with Sender(
            address, workload.scan, timeout=PATIENCE_S, sparse=sparse, acknowledged=acknowledged
        ) as sender:
            started = time.perf_counter()
            for _ in range(workload.frames):
                for row in workload.counts:
                    sender.send(row)
        _await_results(subscriber, workload.frames, served.out)
        return time.perf_counter() - started


def ways_of_sending(workload: Workload, repeats: int) -> Iterator[Measurement]:
    """Into one `serve --record`. A Sender's own work takes from the processor's cores here."""
    frames, end = workload.frames, [encode(End("bench"))]
    made = [row_messages(workload, frames, sparse) for sparse in (False, True)]
    ways, runs = ((False, False), (False, True), (True, False)), []
    with serving("--record", "--acknowledged", ANY_PORT) as served:
        tasks = [partial(_push_seconds, served, [*each, *end], frames) for each in made]
        tasks += [partial(_sender_seconds, served, workload, *way) for way in ways]
        for turn in range(repeats):
            step, seconds = -1 if turn % 2 else 1, []  # so that none always follows the same one
            for task in tasks[::step]:
                seconds.append(task())
                for path in served.out.glob("*/*.h5"):
                    path.unlink()
            runs.append(seconds[::step])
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


def start_up() -> Iterator[Measurement]:
    def start() -> None:
        with serving():
            pass

    def show_help() -> None:
        subprocess.run([*PYTHON, "pbmstream", "--help"], stdout=subprocess.DEVNULL, check=True)

    ready, helped = median_seconds(start, show_help, repeats=3)
    yield Measurement("start to ready", ready, "s", target=3)
    yield Measurement("--help", helped, "s", target=0.4)
