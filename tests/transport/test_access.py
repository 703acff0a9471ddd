import os
import socket
import stat
from contextlib import nullcontext

import pytest
import zmq

from pbmsim.beams import Beam
from pbmstream import InputError, PbmstreamError, Scan, Sender, Subscriber, reconstruct
from pbmstream.config import Config
from pbmstream.server.preflight import check_access
from pbmstream.server.server import Server
from pbmstream.transport.keys import secure_client, write_key_pair
from support import (
    ANY_PORT,
    PATIENCE_S,
    assert_one_line_error,
    assert_same_final,
    rows_message,
    run_cli,
    simulate,
)

pytestmark = pytest.mark.sweep


@pytest.fixture
def keys(tmp_path):
    for folder, name in (("", "processor"), ("allowed", "detector"), ("", "stranger")):
        write_key_pair(tmp_path / folder, name)
    server_key = tmp_path / "processor.key"
    return {
        "allowed": {"key": tmp_path / "allowed/detector.key_secret", "server_key": server_key},
        "stranger": {"key": tmp_path / "stranger.key_secret", "server_key": server_key},
        "wrong server": {
            "key": tmp_path / "allowed/detector.key_secret",
            "server_key": tmp_path / "stranger.key",
        },
        "none": {},
    }


@pytest.fixture
def locked(serve, keys, tmp_path):
    rig = serve(
        key=str(tmp_path / "processor.key_secret"),
        allow=str(tmp_path / "allowed"),
        attach=False,
        acknowledged=ANY_PORT,
    )
    rig.subscribe(**keys["allowed"])
    return rig


def test_an_allowed_key_can_send_and_subscribe(locked, keys, counts):
    with Sender(locked.listen, Scan(*counts.shape), **keys["allowed"]) as sender:
        sender.send(counts)
    assert_same_final(locked.result(), reconstruct(counts))


@pytest.mark.parametrize("who", ["stranger", "wrong server", "none"])
def test_a_wrong_key_or_none_can_neither_send_nor_subscribe_and_is_told(locked, keys, counts, who):
    with pytest.raises(PbmstreamError, match="refused the connection"):  # noqa: SIM117
        with Sender(locked.listen, Scan(*counts.shape), **keys[who]) as sender:
            sender.send(counts)
    with (
        Subscriber(locked.publish, **keys[who]) as subscriber,
        pytest.raises(PbmstreamError, match="refused"),
    ):
        subscriber.receive(PATIENCE_S)
    assert (
        locked.expect("status", lambda status: status["refused_connections"] >= 2)["received"] == 0
    )


@pytest.mark.parametrize("who", ["allowed", "stranger", "wrong server", "none"])
def test_the_acknowledged_socket_takes_the_same_keys(locked, keys, counts, who):
    refused = pytest.raises(PbmstreamError, match=r"refused the connection.*frame 0, row 0")
    with (
        nullcontext() if who == "allowed" else refused,
        Sender(locked.acknowledged, Scan(*counts.shape), acknowledged=True, **keys[who]) as sender,
    ):
        sender.send(counts)
    locked.stop()
    assert locked.server.status().results_written == (who == "allowed")


def test_a_bare_client_with_no_key_gets_nothing_in_or_out(locked, counts):
    locked.socket(zmq.PUSH, locked.listen).send_multipart(rows_message(counts, 0))
    sub = locked.socket(zmq.SUB, locked.publish)
    sub.subscribe(b"")
    locked.expect("status", lambda status: status["refused_connections"] >= 2)
    locked.seen.clear()
    assert locked.expect("status")["received"] == 0
    assert not sub.poll(0)


def test_a_hung_subscriber_with_a_key_does_not_hold_up_a_stop(locked, keys):
    hung = locked.stack.enter_context(locked.context.socket(zmq.SUB))
    hung.linger, hung.rcvhwm, hung.rcvbuf = 0, 1, 4096
    secure_client(hung, **keys["allowed"])
    hung.connect(locked.publish)
    hung.subscribe(b"")
    hung.recv_multipart()
    counts = simulate((64, 512), Beam(dose=4), n=40).frame().counts
    with Sender(locked.listen, Scan(*counts.shape), **keys["allowed"]) as sender:
        for _ in range(20):  # more is published than the system's buffers hold
            sender.send(counts)
    locked.expect("frame", frame=19)
    locked.stop()
    assert locked.server.status().results_written == 20


def test_the_oldest_zeromq_handshake_does_not_get_round_the_keys(locked, counts):
    frames = [(b"", 0), *zip(rows_message(counts, 0), (1, 0), strict=True)]
    with socket.create_connection(("127.0.0.1", int(locked.listen.rpartition(":")[2]))) as old:
        old.sendall(
            b"\x01\x00"
            + b"".join(
                b"\xff" + (len(d) + 1).to_bytes(8) + bytes([more]) + d for d, more in frames[1:]
            )
        )
        assert locked.expect("status", lambda status: status["disconnections"] > 0)["received"] == 0


@pytest.mark.parametrize("setting", ["listen", "publish", "connect", "acknowledged"])
@pytest.mark.parametrize("host", ["0.0.0.0", "*", "[::]", "eth0", "localhost.example"])
def test_another_address_needs_keys_or_insecure(tmp_path, setting, host):
    # The refusal comes before any socket is opened.
    address = f"tcp://{host}:5555"
    with (
        pytest.raises(InputError, match="--insecure"),
        Server(Config(out=str(tmp_path), **{setting: address})),
    ):
        pass
    check_access(Config(insecure=True), address)
    check_access(Config(key="a", allow="b"), address)


def test_keygen_keeps_the_secret_private_and_never_replaces_a_key(tmp_path):
    assert run_cli("keygen", "lab", "--out", tmp_path).returncode == 0
    public, secret = zmq.auth.load_certificate(tmp_path / "lab.key_secret")
    assert zmq.curve_public(secret) == public == zmq.auth.load_certificate(tmp_path / "lab.key")[0]
    assert os.name == "nt" or stat.S_IMODE((tmp_path / "lab.key_secret").stat().st_mode) == 0o600
    assert_one_line_error(run_cli("keygen", "lab", "--out", tmp_path), "never replaced")


def test_a_public_key_given_for_a_secret_one_is_named(keys, tmp_path):
    with pytest.raises(InputError, match="holds no secret key"):
        Subscriber(key=tmp_path / "stranger.key", server_key=tmp_path / "processor.key")
