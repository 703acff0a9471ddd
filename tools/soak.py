"""500 frames through a recording processor and its monitor on loopback. Fails if anything grows.

python tools/soak.py
"""

import subprocess
import sys
import tempfile

import numpy as np
import psutil

from pbmsim.examples import EXAMPLES
from pbmsim.specimens import procedural
from pbmstream import Sender, Subscriber

STREAMS, FRAMES_A_STREAM, SIDE = 25, 20, 256
ALLOWED_GROWTH_MB = 10
ANY_PORT = "tcp://127.0.0.1:*"


def usage(process: psutil.Process) -> tuple[float, int, int]:
    return process.memory_info().rss / 1e6, process.num_fds(), process.num_threads()


def soak(server: psutil.Process, addresses: dict[str, str]) -> np.ndarray:
    microscope = EXAMPLES[1].microscope(procedural(SIDE, SIDE, 0), 0)
    frames, history = [microscope.frame().counts for _ in range(5)], []
    with Subscriber(addresses["publish"], "frame") as subscriber:
        subscriber.wait_ready(60)
        for stream in range(STREAMS):
            with Sender(addresses["listen"], microscope.scan, timeout=60) as sender:
                for number in range(FRAMES_A_STREAM):
                    for row in frames[number % len(frames)]:
                        sender.send(row[None])
                    assert subscriber.receive(60).data["missing_rows"] == 0
            history.append([usage(each) for each in (server, *server.children())])
            print(
                (stream + 1) * FRAMES_A_STREAM,
                *("{:.0f} MB, {} handles, {} threads;".format(*u) for u in history[-1]),
            )
    return np.array(history)


def main() -> None:
    with tempfile.TemporaryDirectory() as out:
        command = [
            sys.executable,
            "-m",
            "pbmstream",
            "serve",
            "--out",
            out,
            "--record",
            "--monitor",
        ]
        command += [
            "--listen",
            ANY_PORT,
            "--publish",
            ANY_PORT,
            "--http",
            "127.0.0.1:0",
            "--roll-bytes",
            "5000000",
        ]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
        ) as server:
            try:
                addresses = dict(word.split("=") for word in server.stdout.readline().split()[1:])
                print("frames: processor; monitor")
                history = soak(psutil.Process(server.pid), addresses)
            finally:
                server.terminate()
    # The monitor keeps the last 16 streams, so it is judged once it holds that many.
    growth = [
        history[-4:, k].max(axis=0) - history[at : at + 4, k].max(axis=0)
        for k, at in ((0, 4), (1, 16))
    ]
    print("growth in MB, handles and threads:", *np.round(growth, 1))
    if server.returncode or (np.array(growth) > (ALLOWED_GROWTH_MB, 1, 0)).any():
        sys.exit("the soak failed")


if __name__ == "__main__":
    main()
