"""A client's socket, which knows whether the processor has let it in."""

import zmq

from pbmstream.errors import PbmstreamError
from pbmstream.transport.keys import KeyPath, secure_client
from pbmstream.transport.sockets import HANDSHAKE_FAILURES, attach, pending_events

_TRIES = 3  # a handshake also breaks off, with no reason given, when the peer is just stopping


class Connection:
    def __init__(
        self,
        kind: int,
        address: str,
        options: dict[int, int],
        key: KeyPath | None,
        server_key: KeyPath | None,
        bind: bool = False,
    ) -> None:
        self._context = zmq.Context()
        self.socket = self._context.socket(kind)
        self.connected = False
        self.drops = 0
        self._failures = 0
        try:
            for option, value in options.items():
                self.socket.setsockopt(option, value)
            secure_client(self.socket, key, server_key)
            watched = HANDSHAKE_FAILURES | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
            self._monitor = self.socket.get_monitor_socket(watched)
            self.address = attach(self.socket, address, bind)
        except BaseException:
            self._context.destroy(linger=0)
            raise
        self._bound = bind

    def check(self) -> None:
        """Raise if the processor turns this client away: ZeroMQ itself would say nothing."""
        for event in pending_events(self._monitor):
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.connected, self._failures = True, 0
            elif event == zmq.EVENT_DISCONNECTED:
                self.drops += self.connected
                self.connected = False
            elif not self._bound:  # anyone may knock on a bound socket
                self._failures += 1 if event == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL else _TRIES
        if self._failures >= _TRIES:
            raise PbmstreamError(
                f"{self.address} refused the connection: check the port, that both sides use keys "
                "or neither, and that the processor allows this key"
            )

    def close(self, linger_ms: int = 0) -> None:
        if not self.socket.closed:
            self.socket.disable_monitor()
            self._monitor.close(linger=0)
            self.socket.close(linger=linger_ms)
            self._context.term()
