"""Ctrl-C, forks and port forwarders."""

import os
import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import zmq

from pbmstream import InputError, PbmstreamError, Scan, Sender, Subscriber, reconstruct
from rigs import Forwarder, free_address
from support import ANY_PORT, PATIENCE_S, WINDOWS, assert_same_final, wait_until


@pytest.mark.parametrize("acknowledged", [False, True])
def test_ctrl_c_between_a_header_and_its_payload_spoils_no_message(
    serve, counts, monkeypatch, acknowledged
):
    rig, send, armed = serve(acknowledged=ANY_PORT), zmq.Socket.send, []

    def send_then_interrupt(socket, data, flags=0, *rest, **options):
        send(socket, data, flags, *rest, **options)
        if socket.type in (zmq.PUSH, zmq.DEALER) and flags & zmq.SNDMORE and armed and armed.pop():
            if WINDOWS:
                signal.raise_signal(signal.SIGINT)
            else:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    address = rig.acknowledged if acknowledged else rig.listen
    with Sender(address, Scan(*counts.shape), acknowledged=acknowledged) as sender:
        sender.send(counts[0])
        rig.expect("beam")
        monkeypatch.setattr(zmq.Socket, "send", send_then_interrupt)
        armed.append(True)
        with pytest.raises(KeyboardInterrupt):  # noqa: PT012
            sender.send(counts[1])
            wait_until(lambda: False, "Ctrl-C")
        sender.send(counts[sender.row :])
    assert_same_final(rig.result(), reconstruct(counts))
    assert rig.expect("status", streams=[], frames_closed=1)["refused"] == 0


@pytest.mark.skipif(WINDOWS, reason="Windows has no fork")
@pytest.mark.parametrize("acknowledged", [False, True])
def test_a_client_used_after_a_fork_says_so_at_once(serve, counts, acknowledged):
    rig = serve(acknowledged=ANY_PORT)
    address = rig.acknowledged if acknowledged else rig.listen
    with Sender(address, Scan(*counts.shape), acknowledged=acknowledged) as sender:
        with warnings.catch_warnings(action="ignore"):  # that a fork among threads is unwise
            child = os.fork()
        if not child:
            told = 0
            try:
                for use in (lambda: sender.send(counts), sender.close, rig.subscriber.receive):
                    try:
                        use()
                    except PbmstreamError as error:
                        told += "after the fork" in str(error)
                rig.subscriber.close()
            finally:
                os._exit(told)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 3
        sender.send(counts)
    assert_same_final(rig.result(), reconstruct(counts))


def test_clients_wait_for_an_absent_processor_behind_a_forwarder(serve, counts, stack):
    listen, publish = free_address(), free_address()
    inward, outward = (stack.enter_context(Forwarder(each)) for each in (listen, publish))
    subscriber = stack.enter_context(Subscriber(outward.address, "status"))

    def send():
        with Sender(inward.address, Scan(*counts.shape), timeout=PATIENCE_S) as sender:
            sender.send(counts)

    with ThreadPoolExecutor(2) as pool:
        clients = [pool.submit(send), pool.submit(subscriber.receive, PATIENCE_S)]
        wait_until(
            lambda: (
                min(inward.connections, outward.connections) > 9
                or any(client.done() for client in clients)
            ),
            "many failed handshakes",
        )
        rig = serve(listen=listen, publish=publish)
        for client in clients:
            client.result()
    rig.expect("status", results_written=1, missing_rows=0)


def test_an_acknowledged_sender_cannot_bind():
    with pytest.raises(InputError, match="can't bind"):
        Sender(ANY_PORT, Scan(1, 1, 1), acknowledged=True, bind=True)
