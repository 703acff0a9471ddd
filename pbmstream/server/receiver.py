"""A socket on which the processor receives: PULL, or ROUTER for acknowledged delivery."""

import time
from collections import deque
from contextlib import suppress

import zmq

from pbmstream.protocol.limits import MIB, Limits
from pbmstream.protocol.messages import Bytes
from pbmstream.transport.ipc_relay import IpcRelay
from pbmstream.transport.keepalive import KeepAlive
from pbmstream.transport.keys import Authenticator
from pbmstream.transport.sockets import (
    HANDSHAKE_FAILURES,
    RETRY_DUE_S,
    attach,
    pending_events,
    readable,
    unix_path,
)

BATCH_MESSAGES, BATCH_BYTES = 128, 8 * MIB
_QUEUED_MESSAGES = 16  # per peer. ZeroMQ can't count bytes, so the rest waits with the sender.
# Within about 100 s, a machine gives up the unsent rows of a sender that has closed.
_READ_AHEAD_S, _READ_AHEAD_BYTES, _MOST_AHEAD_BYTES = 30.0, 16 * MIB, 256 * MIB
_REFILL_MS, _MESSAGE_OVERHEAD = 250, 1024
_GATHER_S = 0.0005  # for ZeroMQ to fill its queue again
_NOBLOCK = int(zmq.NOBLOCK)
_OPENED = zmq.EVENT_ACCEPTED | zmq.EVENT_CONNECTED
_REPORTED = HANDSHAKE_FAILURES | zmq.EVENT_DISCONNECTED


class ReceiverSocket:
    def __init__(
        self, context: zmq.Context, kind: int, limits: Limits, authenticator: Authenticator | None
    ) -> None:
        self.socket = context.socket(kind)
        self.socket.rcvhwm = _QUEUED_MESSAGES
        # ZeroMQ hangs up on a larger part and gives no reason, so leave room to refuse one aloud.
        self.socket.maxmsgsize = max(2 * limits.payload_bytes, 2 * limits.header_bytes, 16 * MIB)
        if authenticator:
            authenticator.secure(self.socket)
        watched = _REPORTED | _OPENED | zmq.EVENT_CONNECT_RETRIED
        self._monitor = self.socket.get_monitor_socket(watched)
        self.waiting: deque[list[Bytes]] = deque()  # read, and not yet taken by the processor
        self._relay: IpcRelay | None = None
        self._keepalive, self._heard = KeepAlive(), False
        self._reconnect_at: float | None = None
        self._read_ahead_at: float | None = None

    def attach(self, address: str, bind: bool) -> None:
        if unix_path(address) and self.socket.type == zmq.PULL:
            relay = self._relay = IpcRelay(address, bind)
            attach(self.socket, relay.inner_address, bind=True)
            relay.start()
            self.address, self._bound = relay.address, True
        else:
            self.address, self._bound = attach(self.socket, address, bind, keepalive=False), bind

    def close(self, linger_ms: int = 0) -> None:
        self.socket.disable_monitor()
        self._monitor.close(0)
        self.socket.close(linger_ms)
        if self._relay:
            self._relay.close()

    def poll(self, timeout_ms: int) -> bool:
        return bool(self.waiting or self.socket.poll(timeout_ms))

    def receive(self) -> deque[list[Bytes]]:
        """Some of the waiting messages, each as its parts, not copied. Take them from the left."""
        if not self.waiting:
            self._read_batch()
        return self.waiting

    def review(self, paused: bool, now: float) -> list[int]:
        """Look after the connections. Return the disconnections and failed handshakes."""
        events = []
        for event, descriptor in pending_events(self._monitor):
            if event & _OPENED:
                self._keepalive.descriptors.add(descriptor)
                continue
            if event == zmq.EVENT_DISCONNECTED:
                self._keepalive.descriptors.discard(descriptor)
            if event & _REPORTED:
                events.append(event)
            if not self._bound:
                self._reconnect_at = now + RETRY_DUE_S if event & _REPORTED else None
        self._keepalive.update(not (paused or self._heard), now)
        self._heard = False
        if self.socket.type == zmq.PULL:
            self._read_ahead(paused, now)
        return events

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

    def _read_ahead(self, paused: bool, now: float) -> None:
        """In a long pause, take enough now and then to empty the systems' buffers."""
        if not paused or self._read_ahead_at is None:
            self._read_ahead_at = now + _READ_AHEAD_S
        elif now >= self._read_ahead_at:
            self._read_ahead_at = now + _READ_AHEAD_S
            held = sum(len(parts[-1]) + _MESSAGE_OVERHEAD for parts in self.waiting)
            wanted = min(_READ_AHEAD_BYTES, _MOST_AHEAD_BYTES - held)
            while wanted > 0 and self.socket.poll(_REFILL_MS):
                wanted -= self._read(BATCH_MESSAGES, BATCH_BYTES)

    def _read_batch(self) -> None:
        """A full queue means that the sender is ahead. Then larger batches spare Python's work."""
        size, waiting = 0, self.waiting
        while True:
            before = len(waiting)
            size += self._read(BATCH_MESSAGES - before, BATCH_BYTES - size)
            is_whole = size >= BATCH_BYTES or len(waiting) == BATCH_MESSAGES
            if is_whole or len(waiting) - before < _QUEUED_MESSAGES // 2:
                return
            time.sleep(_GATHER_S)

    def _read(self, most_messages: int, most_bytes: int) -> int:
        size, receive, self._heard = 0, self.socket.recv, True
        with suppress(zmq.Again):
            for _ in range(most_messages):
                part = receive(_NOBLOCK, False)
                parts: list[Bytes] = [part.buffer]
                while part.more:
                    part = receive(0, False)
                    parts.append(part.buffer)
                self.waiting.append(parts)
                size += len(parts[-1]) + _MESSAGE_OVERHEAD
                if size >= most_bytes:
                    break
        return size
