"""A client's socket, which knows whether the processor has let it in."""

import math
import os
import time

import zmq

from pbmstream.errors import PbmstreamError
from pbmstream.transport.keys import KeyPath, secure_client
from pbmstream.transport.sockets import (
    HANDSHAKE_FAILURES,
    RETRY_DUE_S,
    answers,
    attach,
    pending_events,
)

_TRIES = 3  # a handshake also breaks off, with no reason given, when the peer is just stopping
_WATCHED = (
    HANDSHAKE_FAILURES
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_CONNECT_RETRIED
)
_PORT_ADVICE: dict[int, str] = {
    zmq.PUSH: ". This sender is plain: the port of `serve --acknowledged` needs acknowledged=True, "
    "or --acknowledged",
    zmq.DEALER: ". This sender is acknowledged: it needs the port of `serve --acknowledged`, and "
    "not that of --listen",
}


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
        self._kind, self._options, self._keys, self._bound = kind, options, (key, server_key), bind
        self._context, self._process = zmq.Context(), os.getpid()
        self.address, self.connected = address, False
        self.handshakes = self.drops = self._failures = 0
        self._answered, self._retry_due = False, math.inf
        try:
            self._open()
        except BaseException:
            self._context.destroy(linger=0)
            raise

    @property
    def forked(self) -> bool:
        return os.getpid() != self._process

    def check_process(self) -> None:
        """ZeroMQ's threads don't survive a fork, so in a child nothing would ever move."""
        if self.forked:
            raise PbmstreamError(
                f"this connection to {self.address} belongs to the process that opened it: "
                "make the Sender or Subscriber after the fork, in the process that uses it"
            )

    def check(self) -> None:
        """Raise if the processor turns this client away: ZeroMQ itself would say nothing."""
        for event, _ in pending_events(self._monitor):
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.connected, self._failures, self._answered = True, 0, False
                self.handshakes += 1
            elif event == zmq.EVENT_DISCONNECTED:
                self.drops += self.connected
                self.connected = False
                if not (self._bound or self.handshakes):
                    self._retry_due = time.monotonic() + RETRY_DUE_S
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._retry_due = math.inf
            elif self._bound:  # anyone may knock on a bound socket
                continue
            elif event != zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL:
                self._failures, self._answered = _TRIES, True
            elif not self.handshakes:  # once it has let us in, a cut handshake is the link's fault
                self._failures += 1
        if time.monotonic() > self._retry_due and self._kind != zmq.SUB:
            # ZeroMQ gives up on a socket of another kind, such as the processor's other port.
            self._failures, self._answered = _TRIES, True
        if self._failures < _TRIES:
            return
        if self._answered:
            raise PbmstreamError(
                f"{self.address} refused the connection: check the port, that both sides use keys "
                "or neither, and that the processor allows this key"
                + _PORT_ADVICE.get(self._kind, "")
            )
        # A port forwarder with nothing behind it hangs up too, but without a word. The processor
        # may have started just now, so an answer counts only if further handshakes fail.
        self._answered = answers(self.address)
        self._failures = 0

    def reopen(self) -> None:
        """Drop all that is queued, and connect afresh."""
        self._close_socket(0)
        self.connected = False
        self._open()

    def close(self, linger_ms: int = 0) -> None:
        if not self._context.closed and not self.forked:
            self._close_socket(linger_ms)
            self._context.term()

    def _open(self) -> None:
        self.socket = self._context.socket(self._kind)
        for option, value in self._options.items():
            self.socket.setsockopt(option, value)
        secure_client(self.socket, *self._keys)
        self._monitor = self.socket.get_monitor_socket(_WATCHED)
        self.address = attach(self.socket, self.address, self._bound)

    def _close_socket(self, linger_ms: int) -> None:
        if not self.socket.closed:
            self.socket.disable_monitor()
            self._monitor.close(linger=0)
            self.socket.close(linger=linger_ms)
