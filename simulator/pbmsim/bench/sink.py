"""The benchmark's floor, run as a process: a PULL socket that only receives."""

import sys

import zmq


def main(messages: int) -> None:
    with zmq.Context() as context, context.socket(zmq.PULL) as socket:
        socket.bind("tcp://127.0.0.1:*")
        sys.stdout.write(socket.getsockopt_string(zmq.LAST_ENDPOINT) + "\n")
        sys.stdout.flush()
        for _ in range(messages):
            socket.recv_multipart(copy=False)
        sys.stdout.write("done\n")
        sys.stdout.flush()


if __name__ == "__main__":
    main(int(sys.argv[1]))
