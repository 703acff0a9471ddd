"""A real server on free loopback ports, with a bare detector socket and a subscriber attached."""

import secrets
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

import msgpack
import zmq

from pbmstream import Sender, Subscriber, read_result
from pbmstream.config import Config
from pbmstream.errors import ProtocolError
from pbmstream.protocol import sparse
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.messages import decode
from pbmstream.server.background import start_server
from pbmstream.server.server import Server
from support import ANY_PORT, COMMAND, PATIENCE_S, WINDOWS, end_message, rows_message

KILLED = 1 if WINDOWS else -signal.SIGKILL  # the exit status
# On Windows, Ctrl-C goes to all that share a console, and only one of them can send it.
_PRESS_CTRL_C = """
import ctypes, sys
kernel = ctypes.windll.kernel32
kernel.FreeConsole()
assert kernel.AttachConsole(int(sys.argv[1]))
kernel.SetConsoleCtrlHandler(None, True)
assert kernel.GenerateConsoleCtrlEvent(0, 0)
"""


@contextmanager
def running(*arguments, command=COMMAND, **options):
    """A process that is killed when the block ends. `log()` gives its standard error so far."""
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        open(f"{folder}/errors", "w") as errors,
    ):
        options = {"stdout": subprocess.PIPE, "stderr": errors, "text": True} | options
        if WINDOWS:  # a hidden console of its own, so that Ctrl-C spares the tests
            options["creationflags"] = subprocess.CREATE_NO_WINDOW
        with subprocess.Popen([*command, *map(str, arguments)], **options) as process:

            def log():
                with open(errors.name) as file:
                    return file.read()

            process.log = log
            try:
                yield process
            finally:
                process.kill()


def press_ctrl_c(process):
    if WINDOWS:
        subprocess.run([sys.executable, "-c", _PRESS_CTRL_C, str(process.pid)], check=True)
    else:
        process.send_signal(signal.SIGINT)


def ask_to_stop(process):
    """SIGTERM, or Ctrl-C on Windows, where `terminate` kills."""
    press_ctrl_c(process) if WINDOWS else process.terminate()


def free_address():
    """For a server that must come back at the same address."""
    with socket.create_server(("127.0.0.1", 0)) as taken:
        return f"tcp://127.0.0.1:{taken.getsockname()[1]}"


def ready_line(process):
    line = process.stdout.readline()
    assert line.startswith("ready"), line + process.log()
    return line.split()[1:]


class Detector:
    """Takes plain messages for a bare socket, and sends them sparse or numbered, or both."""

    def __init__(self, socket, way):
        self.socket, self.way, self.sessions = socket, way, {}

    def send_multipart(self, parts):
        message = None
        with suppress(ProtocolError):
            message = decode(parts, Limits())
        try:
            fields, payload = msgpack.unpackb(parts[0]), parts[1:]
        except ValueError:
            self.socket.send_multipart(parts)
            return
        if "sparse" in self.way and message and payload:
            fields |= {"type": "sparse_rows", "row_count": len(message.counts)}
            payload = [sparse.compress(payload[0])]
        if "acknowledged" in self.way:
            marks = self.session(fields["stream"])
            fields |= marks
            marks["sequence"] += message is not None  # a refused message does not use its number
            if not payload:
                del self.sessions[fields["stream"]]
        self.socket.send_multipart([msgpack.packb(fields), *payload])

    def session(self, stream):
        if stream not in self.sessions:
            self.sessions[stream] = {"session": secrets.token_hex(8), "sequence": 0}
            poll = {"version": 1, "type": "poll", "stream": stream}
            self.socket.send(msgpack.packb(poll | self.sessions[stream]))
        return self.sessions[stream]


class Rig:
    way = ()  # of sending: any of "sparse" and "acknowledged"

    def sender(self, scan, **options):
        address = self.acknowledged if "acknowledged" in self.way else self.listen
        return Sender(address, scan, **dict.fromkeys(self.way, True), **options)

    def __enter__(self):
        with ExitStack() as self.stack:
            self.start()
            self.context = self.stack.enter_context(zmq.Context())
            self.seen = []
            if self.attach:
                if "acknowledged" in self.way:
                    self.push = self.socket(zmq.DEALER, self.acknowledged)
                else:
                    self.push = self.socket(zmq.PUSH, self.listen)
                if self.way:
                    self.push = Detector(self.push, self.way)
                self.subscribe()
            self.stack = self.stack.pop_all()
        return self

    def __exit__(self, *exception):
        self.stack.close()

    def subscribe(self, **keys):
        topics = ("beam", "frame", "alarm", "status")
        self.subscriber = self.stack.enter_context(Subscriber(self.publish, topics, **keys))
        self.subscriber.wait_ready(PATIENCE_S)

    def socket(self, kind, address, **options):
        socket = self.stack.enter_context(self.context.socket(kind))
        for name, value in ({"linger": 0} | options).items():
            setattr(socket, name, value)
        socket.connect(address)
        return socket

    def send(self, counts, rows=None, size=1, **fields):
        for row in range(0, len(counts), size) if rows is None else rows:
            self.push.send_multipart(rows_message(counts, row, size, **fields))

    def end(self, stream="run"):
        self.push.send_multipart(end_message(stream))

    def expect(self, topic, where=lambda data: True, **fields):
        """The first such message that has not been returned before."""
        deadline, checked = time.monotonic() + PATIENCE_S, 0
        while True:
            for index in range(checked, len(self.seen)):
                message = self.seen[index]
                if (
                    message.topic == topic
                    and fields.items() <= message.data.items()
                    and where(message.data)
                ):
                    return self.seen.pop(index).data
            checked = len(self.seen)
            self.seen.append(self.subscriber.receive(deadline - time.monotonic()))

    def result(self, **fields):
        return read_result(self.expect("frame", **fields)["path"])

    def status(self, received):
        status = self.expect("status", received=received)
        assert received == sum(
            status[name] for name in ("accepted", "repeated", "stale", "refused")
        )
        return status


class ThreadRig(Rig):
    def __init__(self, out, attach=True, **settings):
        self.out, self.attach = out, attach
        if "acknowledged" in self.way:
            settings["acknowledged"] = ANY_PORT
        self.server = Server(
            Config(**{"listen": ANY_PORT, "publish": ANY_PORT, "out": str(out)} | settings)
        )

    def start(self):
        pool = self.stack.enter_context(ThreadPoolExecutor(1))
        self.stack.callback(self.server.stop)
        self.serving = start_server(self.server, pool)
        self.stack.callback(self.stop)
        self.listen, self.publish = self.server.listen_address, self.server.publish_address
        self.acknowledged = self.server.acknowledged_address

    def stop(self):
        """Also raises whatever the server's thread raised."""
        self.server.stop()
        self.serving.result(PATIENCE_S)


class ProcessRig(Rig):
    def __init__(self, out, *flags, attach=True, **options):
        self.out, self.flags, self.attach, self.options = out, flags, attach, options

    def start(self):
        arguments = ("serve", "--listen", ANY_PORT, "--publish", ANY_PORT, "--out", self.out)
        if "acknowledged" in self.way:
            arguments += ("--acknowledged", ANY_PORT)
        self.process = self.stack.enter_context(running(*arguments, *self.flags, **self.options))
        self.addresses = dict(word.split("=") for word in ready_line(self.process))
        self.listen, self.publish = self.addresses["listen"], self.addresses["publish"]
        self.acknowledged = self.addresses.get("acknowledged")

    def exit_status(self):
        return self.process.wait(PATIENCE_S)


class Forwarder:
    """A loopback port that passes bytes on to `target`, and hangs up if nothing listens there.

    It cuts each connection after `cut_after()` bytes from the client.
    """

    def __init__(self, target, cut_after=lambda: float("inf")):
        self.target, self.cut_after = ("127.0.0.1", int(target.rpartition(":")[2])), cut_after
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"tcp://127.0.0.1:{self.listener.getsockname()[1]}"
        self.connections = self.cuts = 0
        threading.Thread(target=self.accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        with suppress(OSError):
            self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def accept(self):
        with suppress(OSError):
            while True:
                client = self.listener.accept()[0]
                self.connections += 1
                threading.Thread(target=self.carry, args=(client,), daemon=True).start()

    def carry(self, client):
        left = self.cut_after()
        with suppress(OSError), client, socket.create_connection(self.target) as server:
            while left > 0:
                for source in select.select([client, server], [], [])[0]:
                    if not (data := source.recv(int(min(left, 65536)) or 1)):
                        return
                    (server if source is client else client).sendall(data)
                    left -= len(data) * (source is client)
            self.cuts += 1
