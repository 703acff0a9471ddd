"""A digitiser that can't wait, at 100 MS/s over TCP, into `attach --serve`.

Fails if a line is dropped, if the source is held up, or if memory grows.

python tools/soak_attach.py counted|analogue MINUTES
"""

import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from pbmsim.beams import Beam
from pbmsim.digitiser import Digitiser
from pbmsim.microscope import Microscope
from pbmsim.scintillator import Scintillator
from pbmsim.specimens import procedural
from pbmstream import read_result

SIDE, RATE = 512, 100e6
PIECE = 1 << 20  # bytes
ALLOWED_GROWTH_MB = 50


def one_frame(readout: str) -> memoryview:
    analogue = readout == "analogue"
    digitiser = Digitiser(scintillator=Scintillator() if analogue else None)
    beam, eta = Beam(dose=250 if analogue else 1.3), 1 + 3 * procedural(SIDE, SIDE, 0)
    lines = digitiser.lines(Microscope(eta, beam, 1, 0, flyback_pixels=20.3), 1, 0)
    trace = np.concatenate([samples.astype(np.float32) for samples, _ in lines], axis=1)
    trace *= 30000 / np.abs(trace).max(axis=1, keepdims=True)
    return memoryview(np.ascontiguousarray(trace.T.round(), np.int16)).cast("B")


def megabytes(process: psutil.Process) -> float:
    return sum(each.memory_info().rss for each in (process, *process.children(True))) / 1e6


def send(link: socket.socket, frame: memoryview, frames: int, attach: psutil.Process) -> tuple:
    """Return the memory after each frame, and the seconds by which the last one was late."""
    start, sent, memory = time.monotonic(), 0, []
    for _ in range(frames):
        for at in range(0, len(frame), PIECE):
            time.sleep(max(start + sent / 4 / RATE - time.monotonic(), 0))
            link.sendall(piece := frame[at : at + PIECE])
            sent += len(piece)
        memory.append(megabytes(attach))
    return np.array(memory), time.monotonic() - start - sent / 4 / RATE


def main() -> None:
    frame = one_frame(sys.argv[1])
    frames = round(float(sys.argv[2]) * 60 * RATE * 4 / len(frame))
    with tempfile.TemporaryDirectory() as out, socket.create_server(("127.0.0.1", 0)) as server:
        flags = f"--raw-type int16 --raw-channels 2 --sample-rate {RATE} --size {SIDE} --serve"
        source = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        command = [sys.executable, "-m", "pbmstream", "attach", source, *flags.split()]
        command += ["--out", out, "--http", "127.0.0.1:0"]
        with subprocess.Popen(command) as attach, server.accept()[0] as link:
            memory, late = send(link, frame, frames, psutil.Process(attach.pid))
        whole = sum(not read_result(path).missing_rows for path in Path(out).rglob("frame-*.h5"))
    fifths = [float(np.median(part)) for part in np.array_split(memory, 5)]
    print(f"{whole} of {frames} frames whole; {late:.2f} s late; MB by fifths:", *np.round(fifths))
    if attach.returncode or whole < frames or late > 1 or fifths[4] > fifths[1] + ALLOWED_GROWTH_MB:
        sys.exit("the soak failed")


if __name__ == "__main__":
    main()
