"""The detector's end of the PUSH socket: whole messages out, and none dropped in silence."""

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

import zmq

from pbmstream.client.link import ABORT_LINGER_S, MESSAGE_BYTES, Link, LinkOptions, Wait
from pbmstream.client.uninterrupted import Uninterrupted
from pbmstream.errors import PbmstreamError
from pbmstream.protocol.limits import MIB
from pbmstream.protocol.messages import Bytes, End, Message, encode
from pbmstream.transport.sockets import try_send

log = logging.getLogger(__name__)

_QUEUE_BYTES = 128 * MIB
_WAIT_MS = 50  # between looks at the clock, and for Ctrl-C
_LAST_WRITE_MS = 5000
_NO_ANSWER = "does not answer (is it running, and is that its listen address?)"


class PushSocket(Link):
    """A message counts as delivered once it has left this process."""

    def __init__(self, address: str, options: LinkOptions) -> None:
        queued = max(2, _QUEUE_BYTES // max(options.row_bytes, MESSAGE_BYTES))
        super().__init__(zmq.PUSH, address, {zmq.SNDHWM: queued, zmq.SNDTIMEO: _WAIT_MS}, options)
        self._uninterrupted = Uninterrupted()
        self._drops = 0
        self._last_end: zmq.MessageTracker | None = None

    def send(self, message: Message) -> None:
        if not isinstance(message, End):
            self._queue(encode(message, self._sparse))
            return
        # ZeroMQ tells of a message's leaving only by letting go of it.
        tracked = zmq.Frame(encode(message)[0], track=True, copy=False, copy_threshold=0)
        self._queue([tracked])
        self._last_end = tracked.tracker

    def finish(self, *ends: Message) -> None:
        connection = self._connection
        connection.check_process()

        def left() -> bool:
            time.sleep(0.002)
            done = self._last_end is not None and self._last_end.done
            connection.check()  # a refusal also lets go of it
            return done and connection.handshakes > 0

        try:
            for end in ends:
                self.send(end)
            if self._last_end is not None:
                self._wait(left, self._closing_timeout)
        except BaseException:
            self._close(0)
            raise
        self._close(_LAST_WRITE_MS)

    def abort(self, *ends: Message) -> None:
        if self.closed or self._connection.forked:
            return
        self._timeout = ABORT_LINGER_S
        with suppress(PbmstreamError):  # the first error is the one to see
            if ends:
                self.finish(*ends)
        self._close(int(1000 * ABORT_LINGER_S) if self._connection.connected else 0)

    def _queue(self, parts: Sequence[Bytes | zmq.Frame]) -> None:
        self._check_open()
        socket = self._connection.socket
        self._wait(lambda: self._uninterrupted(try_send, socket, parts, 0), self._timeout)

    def _close(self, linger_ms: int) -> None:
        self.closed = True
        self._uninterrupted.close()
        self._connection.close(linger_ms)

    def _wait(self, done: Callable[[], bool], timeout: float | None) -> None:
        connection, wait = self._connection, Wait(self.address, timeout)
        while True:
            connection.check()
            if connection.drops > self._drops:
                self._drops = connection.drops
                log.warning("the connection to %s broke: rows on their way are lost", self.address)
            if done():
                return
            wait.check(
                "is still starting, or is not keeping up" if connection.connected else _NO_ANSWER
            )
