"""Finds peers that lost power, without harming those that closed with rows still unread.

A minute after a sender closes, its machine forgets the connection and answers a keep-alive probe
with a reset. ZeroMQ then throws away the rows that had arrived. So probes go out only for a moment
now and then, and only while the processor is reading and has nothing to read.
"""

import socket
from contextlib import suppress

from pbmstream.transport.sockets import KEEPALIVE_S

_PROBING_S = 2.0
_IDLE_OPTION = getattr(socket, "TCP_KEEPIDLE", None) or getattr(socket, "TCP_KEEPALIVE", None)


class KeepAlive:
    def __init__(self) -> None:
        self.descriptors: set[int] = set()  # of ZeroMQ's connections, from its monitor
        self._quiet_since: float | None = None
        self._probing = False

    def update(self, quiet: bool, now: float) -> None:
        if not quiet or self._quiet_since is None:
            self._quiet_since = now
        probing = now - self._quiet_since >= KEEPALIVE_S
        if now - self._quiet_since >= KEEPALIVE_S + _PROBING_S:
            probing, self._quiet_since = False, now
        if probing != self._probing:
            self._probing = probing
            for descriptor in self.descriptors:
                _set_probing(descriptor, probing)


def _set_probing(descriptor: int, on: bool) -> None:
    with suppress(OSError):  # it has just been closed, or is not TCP
        connection = socket.socket(fileno=descriptor)
        try:
            if _IDLE_OPTION:
                connection.setsockopt(socket.IPPROTO_TCP, _IDLE_OPTION, 1)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, on)
        finally:
            connection.detach()
