"""The detector's end of acknowledged delivery: the socket and the clock around each Outbox."""

import atexit
import logging
import secrets
import threading
import time
from collections.abc import Callable, Sequence

import zmq

from pbmstream.client.link import ABORT_LINGER_S, Link, LinkOptions, Wait
from pbmstream.errors import InputError, PbmstreamError
from pbmstream.protocol.delivery import WINDOW_BYTES, Ack, Outbox
from pbmstream.protocol.messages import End, Message
from pbmstream.transport.sockets import readable, try_send

log = logging.getLogger(__name__)

# Not IMMEDIATE: with it, a disconnection makes ZeroMQ drop the acks that have not been read yet.
_OPTIONS: dict[int, int] = {zmq.SNDHWM: 256, zmq.MAXMSGSIZE: 1 << 16}
_SHARED_BYTES = 1 << 17  # larger payloads are not copied, or ZeroMQ would hold the window again
_NOBLOCK = int(zmq.NOBLOCK)
_STEP_S, _IDLE_STEP_S = 0.005, 0.02
_SILENCE_S = 10.0  # a processor sends an ack each second, however busy it is
_NO_ANSWER = "does not answer (is it running, and is that its --acknowledged address?)"


class AcknowledgedLink(Link):
    """A message counts as delivered once it is safe.

    The caller sends each message itself, as a thread would starve beside busy Python code. A
    thread sends again what was lost while the caller is away.
    """

    def __init__(self, address: str, options: LinkOptions) -> None:
        if options.bind:
            raise InputError(
                "an acknowledged sender can't bind: it connects to the address of "
                "`serve --acknowledged`"
            )
        super().__init__(zmq.DEALER, address, _OPTIONS, options)
        self._outboxes: dict[str, Outbox] = {}  # by stream
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._handshakes = self._progress = 0
        self._heard_at, self._read_at = time.monotonic(), 0.0
        self._mid_message = False
        self._error: PbmstreamError | None = None
        self._thread = threading.Thread(target=self._run, name="sender", daemon=True)
        self._thread.start()
        atexit.register(self.abort)

    def send(self, message: Message) -> None:
        self._check_open()
        self._wait(self._has_room, self._timeout)
        self._add(message)
        if isinstance(message, End):  # a later stream of this name must not overtake it
            self._wait(lambda: not self._outboxes[message.stream], self._closing_timeout)
            with self._lock:
                del self._outboxes[message.stream]

    def finish(self, *ends: Message) -> None:
        self._check_open()
        try:
            for end in ends:
                self._add(end)
            self._wait(lambda: not any(self._outboxes.values()), self._closing_timeout)
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(unsafe := self._unsafe())
            log.warning("stopped waiting for %s: %s", self.address, unsafe)
            raise
        finally:
            self._close()

    def abort(self, *ends: Message) -> str | None:
        if self.closed or self._connection.forked:
            return None
        self._timeout = ABORT_LINGER_S
        try:
            self.finish(*ends)
        except PbmstreamError as error:  # the first error is the one to raise
            log.warning("%s", error)
            return self._unsafe()
        return None

    def _has_room(self) -> bool:
        return sum(outbox.nbytes for outbox in self._outboxes.values()) < WINDOW_BYTES

    def _add(self, message: Message) -> None:
        with self._lock:
            stream = message.stream
            if stream not in self._outboxes:
                self._outboxes[stream] = Outbox(secrets.token_hex(16), stream, self._sparse)
            self._outboxes[stream].add(message, time.monotonic())
            self._step()

    def _wait(self, done: Callable[[], bool], timeout: float | None) -> None:
        """The timeout runs from the last time that a message became safe."""
        wait, progress = Wait(self.address, timeout), self._progress
        try:
            while True:
                with self._lock:
                    if self._error:
                        raise self._error
                    if done():
                        return
                    self._step()
                    if self._progress > progress:
                        progress = self._progress
                        wait.restart()
                        continue
                    wait.check(self._cause())
                time.sleep(_STEP_S)
        except PbmstreamError as error:
            raise type(error)(f"{error}; {self._unsafe()}") from None

    def _cause(self) -> str:
        if not self._connection.connected:
            return _NO_ANSWER
        reasons = (outbox.waiting for outbox in self._outboxes.values() if outbox.waiting)
        return next((f"is holding back, as {reason}" for reason in reasons), "is not keeping up")

    def _unsafe(self) -> str:
        with self._lock:
            places = [(box.stream, box.first_unsafe) for box in self._outboxes.values()]
        texts = [
            f"frame {place[0]}, row {place[1]} of {stream!r} is the first row that is not safe"
            for stream, place in places
            if place
        ]
        return "; ".join(texts) or "every row that was queued is safe"

    def _run(self) -> None:
        busy = True
        while not self._closing.wait(_STEP_S if busy else _IDLE_STEP_S):
            if time.monotonic() < self._read_at:  # the caller is here, and doing the same
                busy = False
                continue
            with self._lock:
                self._step()
                unsent = any(outbox.has_unsent for outbox in self._outboxes.values())
                busy = unsent and self._connection.connected

    def _step(self) -> None:
        """Read the acks, and send what is due. Call it with the lock held."""
        if self._error:
            return
        now = time.monotonic()
        try:
            if self._mid_message or now - self._heard_at > _SILENCE_S:
                # After Ctrl-C between two parts; or over a link that died without a word.
                self._connection.reopen()
                self._mid_message, self._heard_at = False, now
            if now >= self._read_at:
                self._read(now)
                self._read_at = now + _STEP_S
            for outbox in self._outboxes.values():
                outbox.transmit(self._send_parts, now)
                if outbox.refused:
                    raise self._refusal(outbox.refused)
        except PbmstreamError as error:
            self._error = error

    def _read(self, now: float) -> None:
        connection = self._connection
        connection.check()
        outboxes = {outbox.session: outbox for outbox in self._outboxes.values()}
        if connection.handshakes > self._handshakes:
            self._handshakes = connection.handshakes
            for outbox in outboxes.values():
                outbox.connection_changed()
        if not any(outboxes.values()):
            self._heard_at = now
        while readable(connection.socket):
            ack, self._heard_at = Ack.decode(connection.socket.recv()), now
            if ack.refused and not ack.session:  # it could not read whose message that was
                raise self._refusal(ack.refused)
            if (addressee := outboxes.get(ack.session)) is not None:
                self._progress += ack.safe > addressee.safe
                addressee.receive(ack, now)

    def _refusal(self, reason: str) -> PbmstreamError:
        return PbmstreamError(f"the processor at {self.address} refused a message: {reason}")

    def _send_parts(self, parts: Sequence[bytes]) -> bool:
        if not self._connection.connected:  # queue nothing for a processor that is not there
            return False
        last = parts[-1] if len(parts[-1]) < _SHARED_BYTES else zmq.Frame(parts[-1], copy=False)
        self._mid_message = True
        sent = try_send(self._connection.socket, (*parts[:-1], last), _NOBLOCK)
        self._mid_message = False
        return sent

    def _close(self) -> None:
        self.closed = True
        atexit.unregister(self.abort)
        self._closing.set()
        self._thread.join()
        self._connection.close()
