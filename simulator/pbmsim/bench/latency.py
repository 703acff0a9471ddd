"""How soon a real `serve` process answers rows that come at the instrument's pace."""

import gc
import json
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import zmq

from pbmsim.bench.children import (
    PATIENCE_S,
    child,
    next_line,
    pushing,
    row_messages,
    serving,
)
from pbmsim.bench.workload import Measurement, Workload
from pbmstream.client.pacing import Pacer
from pbmstream.client.subscriber import Subscriber
from pbmstream.protocol.messages import Bytes

_MOST_FRAMES = 8


@contextmanager
def _no_collections() -> Iterator[None]:
    """A collection in this process would pass for a delay in the processor."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _send_paced(socket: zmq.Socket, messages: list[list[Bytes]], workload: Workload) -> np.ndarray:
    """Return when each was sent."""
    pacer, sent = Pacer(), np.empty(len(messages))
    for index, parts in enumerate(messages):
        pacer.wait(workload.scan.cols / workload.pixel_rate)
        sent[index] = time.perf_counter()
        socket.send_multipart(parts)
    return sent


def _bare_delay(messages: list[list[Bytes]], workload: Workload) -> float:
    """The machine's own delays, which are large on a busy virtual one."""
    with (
        child("pbmsim.bench.sink", str(len(messages))) as sink,
        pushing(next_line(sink)) as socket,
        _no_collections(),
    ):
        sent = _send_paced(socket, messages, workload)
        return float(np.quantile(json.loads(next_line(sink)) - sent, 0.99))


def _delays(messages: list[list[Bytes]], workload: Workload) -> list[float]:
    """To `beam`, the median and the 99th percentile; and the longest to a result."""
    rows = workload.scan.rows
    heard, written = np.full(len(messages), np.nan), np.empty(len(messages) // rows)
    with (
        serving() as served,
        Subscriber(served.publish, ("beam", "frame")) as subscriber,
        pushing(served.listen) as socket,
        ThreadPoolExecutor(1) as pool,
        _no_collections(),
    ):
        subscriber.wait_ready(PATIENCE_S)
        sending, done = pool.submit(_send_paced, socket, messages, workload), 0
        while done < len(written):
            message, now = subscriber.receive(PATIENCE_S), time.perf_counter()
            if message.topic == "beam":
                heard[message.data["frame"] * rows + message.data["row"]] = now
            else:
                written[message.data["frame"]], done = now, done + 1
        sent = sending.result()
    return [*np.nanquantile(heard - sent, (0.5, 0.99)), (written - sent[rows - 1 :: rows]).max()]


def latency(workload: Workload, repeats: int) -> Iterator[Measurement]:
    messages = row_messages(workload, min(workload.frames, _MOST_FRAMES))
    runs = [[*_delays(messages, workload), _bare_delay(messages, workload)] for _ in range(repeats)]
    median, worst, closing, bare = np.median(runs, axis=0).tolist()
    pace = f"at {workload.pixel_rate / 1e6:g} Mpx/s"
    yield Measurement(f"row to beam {pace}, median", 1e3 * median, "ms", target=2)
    yield Measurement(f"row to beam {pace}, 99th percentile", 1e3 * worst, "ms", target=20)
    yield Measurement("row to a bare socket, 99th percentile", 1e3 * bare, "ms")
    yield Measurement("last row to result file, slowest", closing, "s", target=0.3)
