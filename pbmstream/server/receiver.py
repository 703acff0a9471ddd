"""The processor's receiving socket."""

from contextlib import suppress

import zmq

from pbmstream.protocol.limits import MIB, Limits
from pbmstream.protocol.messages import Bytes
from pbmstream.transport.keys import Authenticator
from pbmstream.transport.sockets import HANDSHAKE_FAILURES, attach, pending_events, readable

_QUEUED_MESSAGES = 16  # a peer. ZeroMQ can't count bytes, so the rest waits with the sender.
_BATCH_MESSAGES, _BATCH_BYTES = 64, 3 * MIB
_RETRY_DUE_S = 0.5  # ZeroMQ announces its own retry at once
_NOBLOCK = int(zmq.NOBLOCK)


class ReceiverSocket:
    def __init__(
        self,
        context: zmq.Context,
        address: str,
        bind: bool,
        limits: Limits,
        authenticator: Authenticator | None,
    ) -> None:
        self.socket = context.socket(zmq.PULL)
        self.socket.rcvhwm = _QUEUED_MESSAGES
        # ZeroMQ hangs up on a larger part and gives no reason, so leave room to refuse one aloud.
        self.socket.maxmsgsize = max(2 * limits.payload_bytes, 2 * limits.header_bytes, 16 * MIB)
        if authenticator:
            authenticator.secure(self.socket)
        watched = HANDSHAKE_FAILURES | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
        self._monitor = self.socket.get_monitor_socket(watched)
        self.address = attach(self.socket, address, bind)
        self._bound = bind
        self._reconnect_at: float | None = None

    def events(self, now: float) -> list[int]:
        """The disconnections and failed handshakes since the last call."""
        events = pending_events(self._monitor)
        if events and not self._bound:
            self._reconnect_at = (
                None if events[-1] == zmq.EVENT_CONNECT_RETRIED else now + _RETRY_DUE_S
            )
        return [event for event in events if event != zmq.EVENT_CONNECT_RETRIED]

    def reconnect(self, now: float) -> bool:
        """After a protocol error ZeroMQ never connects again. Do that for it, and say whether."""
        if self._reconnect_at is None or now < self._reconnect_at:
            return False
        if readable(self.socket):  # disconnecting drops what is queued
            return False
        with suppress(zmq.ZMQError):  # it may have forgotten the address already
            self.socket.disconnect(self.address)
        self.socket.connect(self.address)
        self._reconnect_at = None
        return True

    def receive(self) -> list[list[Bytes]]:
        """Some of the waiting messages, each as its parts, not copied."""
        batch: list[list[Bytes]] = []
        size, receive = 0, self.socket.recv
        with suppress(zmq.Again):
            while size < _BATCH_BYTES and len(batch) < _BATCH_MESSAGES:
                part = receive(_NOBLOCK, False)
                parts: list[Bytes] = [part.buffer]
                while part.more:
                    part = receive(0, False)
                    parts.append(part.buffer)
                batch.append(parts)
                size += len(parts[-1])
        return batch
