"""Binding and connecting, with errors that say what to do."""

import ipaddress

import zmq
from zmq.utils.monitor import recv_monitor_message

from pbmstream.errors import InputError, PbmstreamError

LISTEN_ADDRESS = "tcp://127.0.0.1:5555"
PUBLISH_ADDRESS = "tcp://127.0.0.1:5556"
HANDSHAKE_FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_KEEPALIVE_S = 30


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


def attach(socket: zmq.Socket, address: str, bind: bool) -> str:
    """Bind or connect. Return the address, with the port filled in if it was left as * or 0."""
    check_address(address)
    socket.ipv6 = "[" in address
    # A peer that lost power sends nothing to say so.
    socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, _KEEPALIVE_S
    try:
        if not bind:
            socket.connect(address)
            return address
        socket.bind(address.replace("tcp://localhost:", "tcp://127.0.0.1:"))
    except zmq.ZMQError as error:
        if error.errno == zmq.EADDRINUSE:
            raise PbmstreamError(
                f"{address} is already in use: stop the program that holds it, or pick another port"
            ) from None
        action = "listen on" if bind else "connect to"
        raise PbmstreamError(
            f"can't {action} {address}: {zmq.strerror(error.errno or 0)}"
        ) from None
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def pending_events(monitor: zmq.Socket) -> list[int]:
    """The connection events that a socket's monitor holds, without waiting."""
    events = []
    while readable(monitor):
        events.append(int(recv_monitor_message(monitor)["event"]))
    return events


def readable(socket: zmq.Socket) -> bool:
    return bool(socket.getsockopt(zmq.EVENTS) & _POLLIN)  # type: ignore[operator]


_POLLIN = int(zmq.POLLIN)  # arithmetic on the enum costs a microsecond
