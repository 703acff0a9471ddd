"""Binding and connecting, with errors that say what to do."""

import ipaddress
import socket as sockets
import struct
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import zmq

from pbmstream.errors import InputError, PbmstreamError

LISTEN_ADDRESS = "tcp://127.0.0.1:5555"
PUBLISH_ADDRESS = "tcp://127.0.0.1:5556"
HANDSHAKE_FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
KEEPALIVE_S = 30
RETRY_DUE_S = 0.5  # ZeroMQ announces its own retry at once
_ANSWER_S = 0.5
_SIGNATURE = b"\xff" + bytes(7) + b"\x01\x7f"  # how ZeroMQ's greeting begins
_EVENT = struct.Struct("=HI")
# Arithmetic on an enum costs a microsecond.
POLLIN, _MORE, _EVENTS = int(zmq.POLLIN), int(zmq.SNDMORE), int(zmq.EVENTS)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def is_local(address: str) -> bool:
    transport, _, rest = address.partition("://")
    if transport in ("ipc", "inproc"):
        return True
    return transport == "tcp" and ";" not in rest and is_loopback(rest.rpartition(":")[0])


def check_address(address: str) -> None:
    transport, separator, rest = address.partition("://")
    host, _, port = rest.rpartition(":")
    good_port = port == "*" or (port.isascii() and port.isdigit() and int(port) < 65536)
    if not separator or (transport == "tcp" and not (host and good_port)):
        raise InputError(f"{address!r} is not an address: write it like {LISTEN_ADDRESS}")


def attach(socket: zmq.Socket, address: str, bind: bool, keepalive: bool = True) -> str:
    """Bind or connect. Return the address, with the port filled in if it was left as * or 0."""
    check_address(address)
    socket.ipv6 = "[" in address
    # A peer that lost power sends nothing to say so.
    socket.tcp_keepalive, socket.tcp_keepalive_idle = int(keepalive), KEEPALIVE_S
    try:
        if not bind:
            socket.connect(address)
            return address
        socket.bind(address.replace("tcp://localhost:", "tcp://127.0.0.1:"))
    except zmq.ZMQError as error:
        raise address_error(address, bind, error.errno or 0) from None
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def address_error(address: str, bind: bool, errno: int) -> PbmstreamError:
    if errno == zmq.EADDRINUSE:
        return PbmstreamError(
            f"{address} is already in use: stop the program that holds it, or pick another port"
        )
    action = "listen on" if bind else "connect to"
    return PbmstreamError(f"can't {action} {address}: {zmq.strerror(errno)}")


def unix_path(address: str) -> str | None:
    """An ipc:// address as the system takes it, where @ stands for Linux's abstract names."""
    transport, _, path = address.partition("://")
    if transport != "ipc" or not hasattr(sockets, "AF_UNIX"):
        return None
    return "\0" + path[1:] if path.startswith("@") else path


def answers(address: str) -> bool:
    """Whether the program at an address says anything before it hangs up."""
    host, _, port = address.partition("://")[2].rpartition(";")[2].rpartition(":")
    with suppress(OSError, ValueError):
        if path := unix_path(address):
            peer = sockets.socket(sockets.AF_UNIX)
        else:
            peer = sockets.create_connection((host.strip("[]"), int(port)), _ANSWER_S)
        with peer:
            peer.settimeout(_ANSWER_S)
            if path:
                peer.connect(path)
            peer.sendall(_SIGNATURE)
            return bool(peer.recv(1))
    return False


def pending_events(monitor: zmq.Socket) -> list[tuple[int, int]]:
    """The connection events that a socket's monitor holds, each with its value, without waiting."""
    events = []
    while readable(monitor):
        part = monitor.recv(copy=False)  # part by part, as Ctrl-C may have come between two
        if part.more:
            events.append(_EVENT.unpack(part.bytes))
    return events


def readable(socket: zmq.Socket) -> bool:
    return bool(socket.getsockopt(_EVENTS) & POLLIN)  # type: ignore[operator]


def try_send(socket: zmq.Socket, parts: Sequence[Any], flags: int) -> bool:
    """Return whether there was room. send_multipart's own checks take longer than the sending."""
    try:
        for part in parts[:-1]:
            socket.send(part, flags | _MORE)
        socket.send(parts[-1], flags)
    except zmq.Again:
        return False
    return True
