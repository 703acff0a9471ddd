"""The detector's end of the PUSH socket: whole messages out, and none dropped in silence."""

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Self

import zmq

from pbmstream.client.connection import Connection
from pbmstream.errors import InputError, PbmstreamError, SendTimeout
from pbmstream.estimators.counts.validation import as_number
from pbmstream.protocol.limits import MIB
from pbmstream.protocol.messages import Bytes
from pbmstream.transport.keys import KeyPath

log = logging.getLogger(__name__)

MESSAGE_BYTES = 1 * MIB  # larger blocks are split, so that a queue of messages is bounded in bytes
_QUEUE_BYTES = 128 * MIB
_WAIT_MS = 50  # between looks at the clock, and for Ctrl-C
_LAST_WRITE_MS = 5000
_NO_ANSWER = "does not answer (is it running, and is that its listen address?)"
_NOTICE_S, _ABORT_LINGER_S, _SHORTEST_CLOSE_S = 5.0, 2.0, 0.5


class PushSocket:
    """`timeout` is how long the processor may hold a message back; None waits for ever."""

    def __init__(
        self,
        address: str,
        timeout: float | None = None,
        *,
        bind: bool = False,
        key: KeyPath | None = None,
        server_key: KeyPath | None = None,
        row_bytes: int = MESSAGE_BYTES,
    ) -> None:
        if timeout is not None and as_number("timeout", timeout) < 0:
            raise InputError(f"timeout can't be negative, and it is {timeout}")
        self._timeout = timeout
        queued = max(2, _QUEUE_BYTES // max(row_bytes, MESSAGE_BYTES))
        options: dict[int, int] = {zmq.SNDHWM: queued, zmq.SNDTIMEO: _WAIT_MS}
        self._connection = Connection(zmq.PUSH, address, options, key, server_key, bind)
        self.address = self._connection.address
        self._drops = 0

    @property
    def closed(self) -> bool:
        return bool(self._connection.socket.closed)

    def send(self, parts: Sequence[Bytes | zmq.Frame]) -> None:
        """Queue a copy of one message."""
        if self.closed:
            raise PbmstreamError("this sender is closed")

        def queued() -> bool:
            try:
                self._connection.socket.send_multipart(parts)
            except zmq.Again:
                return False
            return True

        self._wait(queued, self._timeout)

    def finish(self, *end_messages: Sequence[Bytes]) -> None:
        """Send the last messages, wait until all have left this process, and close."""
        connection = self._connection
        if not end_messages:
            connection.close(_LAST_WRITE_MS)
            return
        *others, last = end_messages
        for parts in others:
            self.send(parts)
        try:
            # ZeroMQ tells of a message's leaving only by letting go of it.
            tracked = zmq.Frame(bytes(last[-1]), track=True, copy=False, copy_threshold=0)
            tracker = tracked.tracker
            self.send([*last[:-1], tracked])
            del tracked

            def left() -> bool:
                time.sleep(0.002)
                done = tracker is not None and tracker.done
                connection.check()  # a refusal also lets go of it
                return done and (connection.connected or connection.drops > 0)

            self._wait(
                left, None if self._timeout is None else max(self._timeout, _SHORTEST_CLOSE_S)
            )
        except BaseException:
            connection.close()
            raise
        connection.close(_LAST_WRITE_MS)

    def abort(self, *end_messages: Sequence[Bytes]) -> None:
        """Close after an error or Ctrl-C, with a moment for what is already queued."""
        if self.closed:
            return
        self._timeout = _ABORT_LINGER_S
        with suppress(PbmstreamError):  # the first error is the one to see
            if end_messages:
                self.finish(*end_messages)
        self._connection.close(int(1000 * _ABORT_LINGER_S) if self._connection.connected else 0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.abort()

    def _wait(self, done: Callable[[], bool], timeout: float | None) -> None:
        connection, started, told = self._connection, time.monotonic(), False
        while True:
            connection.check()
            if connection.drops > self._drops:
                self._drops = connection.drops
                log.warning("the connection to %s broke: rows on their way are lost", self.address)
            if done():
                return
            waited = time.monotonic() - started
            cause = "is not keeping up" if connection.connected else _NO_ANSWER
            if timeout is not None and waited >= timeout:
                raise SendTimeout(
                    f"the processor at {self.address} {cause}: gave up after {timeout:g} s"
                )
            if waited > _NOTICE_S and not told:
                log.warning("waiting: the processor at %s %s", self.address, cause)
                told = True
