"""A real server on free loopback ports, with a bare detector socket and a subscriber attached."""

import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import zmq

from pbmstream import Subscriber, read_result
from pbmstream.config import Config
from pbmstream.server.background import start_server
from pbmstream.server.server import Server
from support import ANY_PORT, COMMAND, PATIENCE_S, end_message, rows_message


@contextmanager
def running(*arguments, command=COMMAND, **options):
    """A process that is killed when the block ends. `log()` gives its standard error so far."""
    with tempfile.NamedTemporaryFile("w+") as errors:
        options = {"stdout": subprocess.PIPE, "stderr": errors, "text": True} | options
        with subprocess.Popen([*command, *map(str, arguments)], **options) as process:

            def log():
                with open(errors.name) as file:
                    return file.read()

            process.log = log
            try:
                yield process
            finally:
                process.kill()


def ready_line(process):
    line = process.stdout.readline()
    assert line.startswith("ready"), line + process.log()
    return line.split()[1:]


class Rig:
    def __enter__(self):
        with ExitStack() as self.stack:
            self.start()
            self.context = self.stack.enter_context(zmq.Context())
            self.seen = []
            if self.attach:
                self.push = self.socket(zmq.PUSH, self.listen)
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
        self.server = Server(
            Config(**{"listen": ANY_PORT, "publish": ANY_PORT, "out": str(out)} | settings)
        )

    def start(self):
        pool = self.stack.enter_context(ThreadPoolExecutor(1))
        self.stack.callback(self.server.stop)
        self.serving = start_server(self.server, pool)
        self.stack.callback(self.stop)
        self.listen, self.publish = self.server.listen_address, self.server.publish_address

    def stop(self):
        """Also raises whatever the server's thread raised."""
        self.server.stop()
        self.serving.result(PATIENCE_S)


class ProcessRig(Rig):
    def __init__(self, out, *flags, attach=True, **options):
        self.out, self.flags, self.attach, self.options = out, flags, attach, options

    def start(self):
        arguments = ("serve", "--listen", ANY_PORT, "--publish", ANY_PORT, "--out", self.out)
        self.process = self.stack.enter_context(running(*arguments, *self.flags, **self.options))
        self.addresses = dict(word.split("=") for word in ready_line(self.process))
        self.listen, self.publish = self.addresses["listen"], self.addresses["publish"]

    def exit_status(self):
        return self.process.wait(PATIENCE_S)
