"""Rows that a sender delivered before it closed must wait until the processor reads them."""

import itertools
import socket
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import pytest
import zmq

from pbmstream import PbmstreamError
from pbmstream.protocol.limits import Limits
from pbmstream.server.receiver import ReceiverSocket
from pbmstream.transport.sockets import KEEPALIVE_S
from support import ANY_PORT, PATIENCE_S, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs ipc:// and Linux's options")


@pytest.fixture
def receiver(stack):
    context = zmq.Context()
    stack.callback(context.destroy, linger=0)
    return stack.enter_context(closing(ReceiverSocket(context, zmq.PULL, Limits(), None)))


@pytest.fixture
def path(stack):
    """Short enough for a Unix socket."""
    return Path(stack.enter_context(tempfile.TemporaryDirectory()), "in")


def send_and_close(address, messages, bind=False):
    with zmq.Context() as context, context.socket(zmq.PUSH) as push:
        (push.bind if bind else push.connect)(address)
        for message in messages:
            push.send(message)


def read(receiver, count):
    got = []
    while len(got) < count and receiver.poll(1000 * PATIENCE_S):
        waiting = receiver.receive()
        got += [bytes(waiting.popleft()[0]) for _ in range(len(waiting))]
    return got


@pytest.mark.parametrize("bind", [True, False])
def test_over_ipc_no_row_is_lost_to_the_hang_up(receiver, path, bind):
    receiver.attach(f"ipc://{path}", bind)
    for first in (0, 100):  # the second sender needs a new connection
        messages = [bytes([n]) * 800 for n in range(first, first + 100)]
        send_and_close(f"ipc://{path}", messages, not bind)
        assert read(receiver, 100) == messages


def test_an_ipc_address_is_taken_over_only_from_a_dead_listener(receiver, path):
    with socket.socket(socket.AF_UNIX) as other:
        other.bind(str(path))
        other.listen()
        with (
            closing(ReceiverSocket(receiver.socket.context, zmq.PULL, Limits(), None)) as second,
            pytest.raises(PbmstreamError, match="already in use"),
        ):
            second.attach(f"ipc://{path}", True)
    receiver.attach(f"ipc://{path}", True)
    send_and_close(receiver.address, [b"row"])
    assert read(receiver, 1) == [b"row"]


def test_keep_alive_probes_go_out_only_while_there_is_nothing_to_read(receiver, stack):
    receiver.attach(ANY_PORT, True)
    push = stack.enter_context(receiver.socket.context.socket(zmq.PUSH))
    push.connect(receiver.address)
    push.send(b"row")
    read(receiver, 1)
    receiver.review(False, 0.0)
    (descriptor,) = receiver._keepalive.descriptors
    connection = stack.enter_context(socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM))

    def probing(paused, now):
        receiver.review(paused, now)
        return connection.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)

    assert [probing(True, now) for now in (1, 200)] == [0, 0]
    assert [probing(False, 200 + KEEPALIVE_S + late) for late in (-1, 0, 1, 3)] == [0, 1, 1, 0]


def test_a_long_pause_empties_the_systems_buffers_within_a_bound(receiver, stack, monkeypatch):
    monkeypatch.setattr("pbmstream.server.receiver._MOST_AHEAD_BYTES", 20 << 20)
    receiver.attach(ANY_PORT, True)
    push = stack.enter_context(receiver.socket.context.socket(zmq.PUSH))
    push.linger = 0
    push.connect(receiver.address)
    for _ in range(60):
        push.send(bytes(1 << 20))
    wait_until(lambda: receiver.poll(0), "the first message")
    held = []
    for now in range(0, 200, 20):
        receiver.review(True, now)
        held.append(len(receiver.waiting))
    assert held[1] == 0 < held[2]
    clock = itertools.count(200, 40)

    def held_after_another_look():
        receiver.review(True, next(clock))
        return len(receiver.waiting)

    wait_until(lambda: held_after_another_look() >= 20, "the bound")
    assert max(held_after_another_look() for _ in range(10)) <= 23
