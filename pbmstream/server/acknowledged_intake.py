"""Messages with acknowledgement: each is taken once, in order, and acked when it is on the disk."""

import logging
import time
from collections import deque
from collections.abc import Callable

import zmq

from pbmstream.errors import ProtocolError
from pbmstream.frames.assembler import Event
from pbmstream.protocol.delivery import Ack, Inbox, Session, numbering
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.messages import (
    Bytes,
    End,
    Header,
    Rows,
    Stop,
    as_stream_name,
    decode_body,
    decode_header,
)
from pbmstream.server.intake import Intake
from pbmstream.server.processor import Processor
from pbmstream.server.receiver import BATCH_MESSAGES
from pbmstream.server.recorder import Arrived, Recorder
from pbmstream.storage.journal import Journal, UnreadableJournal
from pbmstream.transport.sockets import try_send

log = logging.getLogger(__name__)

_HEARTBEAT_S = 1.0
_NAME_HELD_S = 1.0  # after a stream's last row, before another sender may take its name
_COME_BACK_S = 3600.0  # for the sender of a journal that seems abandoned, as the clock may be wrong
_LONGEST_REASON = 2000
_NOBLOCK = int(zmq.NOBLOCK)


class AcknowledgedIntake:
    """`release` gives up a session's journal once the results submitted so far are written."""

    def __init__(
        self,
        limits: Limits,
        intake: Intake,
        processor: Processor,
        recorder: Recorder,
        release: Callable[[Session], None],
    ) -> None:
        self._limits, self._intake, self._processor = limits, intake, processor
        self._recorder, self._release = recorder, release
        self.inbox = Inbox(self._forget)
        self._peers: dict[Session, bytes] = {}
        self._acks: list[tuple[bytes, Ack]] = []
        self._heartbeat_at = 0.0
        self._abandoned: set[Session] = set()
        self._abandon_at = time.monotonic() + _COME_BACK_S
        self._run: list[Arrived] = []  # consecutive rows of one session, to be estimated together
        self._run_rows: list[Rows] = []
        self.a_stream_ended = False

    @property
    def unsafe_messages(self) -> int:
        return sum(session.next - session.safe for session in self.inbox.sessions.values())

    def take(self, waiting: deque[list[Bytes]], listening_s: float) -> None:
        """Take a batch from `waiting`, whose first parts name the peers."""
        size = 0
        for _ in range(min(len(waiting), BATCH_MESSAGES)):
            peer, *parts = waiting.popleft()
            size += self._take(bytes(peer), parts, listening_s)
            if self._processor.ends_batch(size):
                break
        self._add_run(listening_s)

    def send_acks(self, socket: zmq.Socket, clock: float) -> None:
        due = set[Session]()
        while self._recorder.safe:
            name, safe = self._recorder.safe.popleft()
            if session := self.inbox.sessions.get(name):
                session.safe = max(session.safe, safe)
                due.add(session)
        if clock >= self._heartbeat_at:
            self._heartbeat_at = clock + _HEARTBEAT_S
            due.update(self._peers)
        if clock >= self._abandon_at:
            self.end_abandoned()
        acks, self._acks = self._acks, []
        acks += [(self._peers[each], self._ack(each)) for each in due if each in self._peers]
        for peer, ack in acks:
            try:
                try_send(socket, (peer, ack.encode()), _NOBLOCK)  # a lost ack is asked for again
            except zmq.ZMQError:  # the peer has gone
                self._peers = {each: at for each, at in self._peers.items() if at != peer}
        for session in due:
            if session.ended and session.safe == session.next:
                self._peers.pop(session, None)

    def recover(
        self, journal: Journal, listening_s: Callable[[], float], wait_for_room: Callable[[], None]
    ) -> None:
        """Take in again what an earlier run had made safe, and may have left without a result."""
        for name, first in journal.sessions().items():
            session, refused = self.inbox.open(name, first), False
            try:
                for arrival, header, parts, message in journal.read(name, self._limits):
                    wait_for_room()
                    self._recover(session, Arrived(header, parts, message, arrival), listening_s())
            except (UnreadableJournal, ProtocolError) as error:
                self._recorder.set_aside(name, error)
                refused = isinstance(error, ProtocolError)
            session.safe = session.next = journal.stop(name)
            if session.next > first:
                log.info("took %d message(s) from the journal", session.next - first)
            if refused or journal.is_finished(name):
                self._finish(session, time.time())
                continue
            if journal.is_idle(name) and session.stream in self._processor.streams:
                self._processor.time_out(session.stream, time.time())
            if journal.seems_abandoned(name):
                self._abandoned.add(session)

    def end_abandoned(self) -> None:
        """Give up the old journals whose senders have not been heard from since the start."""
        while self._abandoned:
            self._finish(self._abandoned.pop(), time.time())

    def _recover(self, session: Session, arrived: Arrived, listening_s: float) -> None:
        message, now = arrived.message, time.time()
        if session.stream is None:
            session.stream = message.stream
            if isinstance(message, Rows):
                self._processor.hand_over(message.stream, session, now)
            self._recorder.resume(session.name, message.stream)
        if isinstance(message, Rows):
            events = self._assemble_safe_rows(message, arrived, listening_s)
        self._intake.received += 1
        self._recorder.append(arrived, session.name, journaled=True)
        session.next = arrived.header.sequence + 1
        if isinstance(message, Rows):
            self._processor.handle(events, now, session=session, recovered=True)
        else:
            self._end(session, now, message.stop)

    def _assemble_safe_rows(self, rows: Rows, arrived: Arrived, listening_s: float) -> list[Event]:
        """They had room once. If they have none now, the frames that rested longest make way."""
        processor = self._processor
        others = (stream for stream in processor.streams if stream != rows.stream)
        while True:
            try:
                return processor.assemble(
                    [rows], listening_s, arrived.time, arrived.header.sequence
                )
            except ProtocolError:
                if not any(processor.time_out(stream, time.time()) for stream in others):
                    raise

    def _take(self, peer: bytes, parts: list[Bytes], listening_s: float) -> int:
        """Take one message, and return the size of its counts in bytes."""
        now = time.time()
        try:
            header = decode_header(parts, self._limits)
            name, sequence = numbering(header)
            if header.type == "poll":
                self._add_run(listening_s)
                self._answer_poll(peer, header, listening_s)
                return 0
        except Exception as error:  # one message never stops the rest
            self._add_run(listening_s)
            self._refuse(peer, None, error, now)
            return 0
        last = self._run[-1].header if self._run else None
        if not (last and (name, sequence) == (last.session, last.sequence + 1)):
            self._add_run(listening_s)
            if not self.inbox.expecting(name, sequence):
                return 0
        session = self.inbox.sessions[name]
        self._peers[session] = peer
        try:
            message = decode_body(header, parts, self._limits)
            session.check_stream(message.stream)
        except Exception as error:
            self._add_run(listening_s)
            if session.next == sequence:
                self._refuse(peer, session, error, now)
            return 0
        rows = self._run_rows
        if not (isinstance(message, Rows) and rows and self._processor.joins(message, rows)):
            self._add_run(listening_s)
            if session.next != sequence:  # there was no room for the run
                return 0
        if isinstance(message, End):
            self._take_end(session, Arrived(header, parts, message, now), message.stop)
            return 0
        self._run.append(Arrived(header, parts, message, now))
        self._run_rows.append(message)
        return message.counts.nbytes

    def _answer_poll(self, peer: bytes, header: Header, listening_s: float) -> None:
        stream = as_stream_name(header.stream)
        if header.sequence and header.session not in self.inbox.sessions:
            log.warning("the first rows of %r went to a processor with another folder", stream)
        session = self.inbox.open(header.session, header.sequence)
        self._peers[session] = peer
        self._abandoned.discard(session)
        self.a_stream_ended |= session.ended
        if self._name_is_held(session, stream, listening_s):
            self._acks.append((peer, self._ack(session)))
        else:
            limit = self._limits.payload_bytes
            self._acks.append((peer, self._ack(session, next=session.next, payload_bytes=limit)))

    def _name_is_held(self, session: Session, stream: str, listening_s: float) -> bool:
        """Whether another sender is using the stream's name just now. If so, this one waits."""
        held = not session.ended and self._processor.has_other_sender(stream, session)
        held = held and stream not in self._processor.assembler.quiet(listening_s - _NAME_HELD_S)
        if held:
            session.waiting = f"another sender is using the name {stream!r}"
        return held

    def _add_run(self, listening_s: float) -> None:
        if not self._run:
            return
        run, rows, self._run, self._run_rows = self._run, self._run_rows, [], []
        processor, first, stream = self._processor, run[0], rows[0].stream
        session = self.inbox.sessions[first.header.session]
        if self._name_is_held(session, stream, listening_s):
            return
        processor.hand_over(stream, session, first.time)
        try:
            events = processor.assemble(rows, listening_s, first.time, session.next)
        except Exception as error:
            # Memory and the number of streams are shared, so there may be room later.
            passing = isinstance(error, ProtocolError) and bool(processor.streams.keys() - {stream})
            self._refuse(self._peers[session], session, error, first.time, passing)
            return
        for arrived in run:
            self._recorder.append(arrived, session.name)
        self._intake.received += len(run)
        session.next, session.waiting = session.next + len(run), None
        processor.handle(events, first.time, rows, session)

    def _take_end(self, session: Session, arrived: Arrived, stop: Stop | None) -> None:
        taken_over = self._processor.has_other_sender(arrived.message.stream, session)
        self._recorder.append(arrived, session.name, record=not taken_over)
        self._intake.received += 1
        session.next, session.waiting, self.a_stream_ended = session.next + 1, None, True
        self._end(session, arrived.time, stop)

    def _end(self, session: Session, now: float, stop: Stop | None) -> None:
        self._intake.ends += 1
        session.ended = True
        self._finish(session, now, stop)

    def _finish(self, session: Session, now: float, stop: Stop | None = None) -> None:
        self._processor.end_session(session, now, stop)
        self._release(session)

    def _refuse(
        self,
        peer: bytes,
        session: Session | None,
        error: Exception,
        now: float,
        passing: bool = False,
    ) -> None:
        self._intake.received += 1
        reason = self._intake.refuse(1, error, now)[:_LONGEST_REASON]
        if session and passing:
            session.waiting = reason
        elif session:
            self._acks.append((peer, self._ack(session, refused=reason)))
        else:  # the header is past reading, so it concerns whatever this peer is sending
            self._acks.append((peer, Ack(version=1, session="", safe=0, refused=reason)))

    def _ack(self, session: Session, **fields: int | str) -> Ack:
        if fault := self._recorder.journal_fault:
            fields["waiting"] = f"it {fault}"[:_LONGEST_REASON]
        return session.ack(**fields)

    def _forget(self, session: Session) -> None:
        self._peers.pop(session, None)
        self._recorder.forget(session.name)
