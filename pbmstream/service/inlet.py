"""The processor's receiving socket."""

from contextlib import suppress

import zmq

from pbmstream.service.keys import Gate
from pbmstream.service.sockets import HANDSHAKE_FAILURES, attach
from pbmstream.stream.limits import MIB, Limits
from pbmstream.stream.messages import Bytes

_QUEUED_MESSAGES = 16  # a peer. ZeroMQ can't count bytes, so the rest waits with the sender.
_BATCH_MESSAGES, _BATCH_BYTES = 64, 3 * MIB
_NOBLOCK = int(zmq.NOBLOCK)


class Inlet:
    def __init__(
        self, context: zmq.Context, address: str, bind: bool, limits: Limits, gate: Gate | None
    ) -> None:
        self.socket = context.socket(zmq.PULL)
        self.socket.rcvhwm = _QUEUED_MESSAGES
        # ZeroMQ hangs up on a larger part and gives no reason, so leave room to refuse one aloud.
        self.socket.maxmsgsize = max(2 * limits.payload_bytes, 2 * limits.header_bytes, 16 * MIB)
        if gate:
            gate.guard(self.socket)
        self.monitor = self.socket.get_monitor_socket(HANDSHAKE_FAILURES | zmq.EVENT_DISCONNECTED)
        self.address = attach(self.socket, address, bind)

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
