"""The benchmark's floor, run as a process: a PULL socket that only receives.

It prints its address, and at the end when each message came, by a clock that all processes share.
"""

import sys
import time

import zmq


def main(messages: int) -> None:
    with zmq.Context() as context, context.socket(zmq.PULL) as socket:
        socket.bind("tcp://127.0.0.1:*")
        sys.stdout.write(socket.getsockopt_string(zmq.LAST_ENDPOINT) + "\n")
        sys.stdout.flush()
        arrivals = []
        for _ in range(messages):
            socket.recv_multipart(copy=False)
            arrivals.append(time.perf_counter())
        sys.stdout.write(f"{arrivals}\n")
        sys.stdout.flush()


if __name__ == "__main__":
    main(int(sys.argv[1]))
