"""Writes messages to the disk on its own thread, so that a slow disk is not a slow receiver.

They go to the recordings, with `record`, and to the journal, if they are to be acknowledged.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pbmstream.config import Config
from pbmstream.protocol.limits import MIB
from pbmstream.protocol.messages import Bytes, Header, Message, Rows, as_rows_header
from pbmstream.server.recordings import MESSAGE_OVERHEAD, Entry, Recordings
from pbmstream.server.write_faults import WriteFaults
from pbmstream.storage.journal import Journal
from pbmstream.storage.packing import Packer, SparsePayload
from pbmstream.storage.recording import encode_record

log = logging.getLogger(__name__)

_QUEUE_BYTES = 64 * MIB  # beyond it the detector is held back
_MUCH_HELD_BYTES = 32 * MIB  # of packed records: beyond it, acknowledged senders are held back
_BATCH_S, _COMMIT_S, _RETRY_S = 0.02, 0.05, 1.0


class Arrived(NamedTuple):
    header: Header
    parts: Sequence[Bytes]
    message: Message
    time: float  # seconds since 1970


class _Queued(NamedTuple):
    """A message without its decoded counts, so that sparse rows wait in their small form."""

    parts: Sequence[Bytes]
    arrival: float
    dense_bytes: int  # of sparse rows
    stream: str
    frame: int | None
    row: int | None
    session: str | None
    sequence: int
    record: bool
    journal: bool
    must_keep: bool

    @property
    def size(self) -> int:
        return sum(map(len, self.parts)) + MESSAGE_OVERHEAD


class Recorder:
    """`wake` is called when there is news in `safe`. With nothing to write, it starts no thread."""

    def __init__(
        self, config: Config, journal: Journal | None, faults: WriteFaults, wake: Callable[[], None]
    ) -> None:
        self._journal, self._faults, self._wake = journal, faults, wake
        self._limits, self._record = config.limits, config.record
        self._recordings = Recordings(Path(config.out), config.roll_bytes, config.integrate, faults)
        self._queue: deque[_Queued | Callable[[], object]] = deque()
        self._bytes_in = self._bytes_out = 0  # each has one writer, so neither needs a lock
        self._recorded: dict[str, int] = {}  # of each session, in an earlier run
        self._releases: dict[str, tuple[str, int]] = {}
        self.safe: deque[tuple[str, int]] = deque()  # a session, and its first unsafe message
        self.journal_fault: str | None = None
        self._commit_at = 0.0
        self._packer = Packer()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="recorder")
        if self._record or journal:
            self._thread.start()

    @property
    def full(self) -> bool:
        return self._bytes_in - self._bytes_out > _QUEUE_BYTES

    @property
    def has_large_backlog(self) -> bool:
        """Whether so much waits for a failing disk that acknowledged senders must wait."""
        journal_bytes = self._journal.unwritten_bytes if self._journal else 0
        return max(self._recordings.held_bytes, journal_bytes) > _MUCH_HELD_BYTES

    @property
    def lost_messages(self) -> int:
        return self._recordings.lost_messages

    def append(
        self,
        arrived: Arrived,
        session: str | None = None,
        record: bool = True,
        journaled: bool = False,
        hands_over: bool = False,
    ) -> None:
        """An `end` that `hands_over` parts an acknowledged sender's rows from another's."""
        record, journal = record and self._record, session is not None and not journaled
        if not (record or journal):
            return
        header, parts, message, arrival = arrived
        frame, row, dense_bytes = None, None, 0
        if isinstance(message, Rows):
            frame, row = message.frame, message.row
            dense_bytes = message.counts.nbytes if header.type == "sparse_rows" else 0
        item = _Queued(
            parts,
            arrival,
            dense_bytes,
            message.stream,
            frame,
            row,
            session,
            header.sequence,
            record,
            journal,
            must_keep=session is not None or hands_over,
        )
        self._bytes_in += item.size
        self._queue.append(item)

    def sync(self, stream: str) -> None:
        """Bring all that was appended for `stream` to the disk."""
        if self._record:
            self._queue.append(partial(self._recordings.sync, stream))

    def resume(self, session: str, stream: str) -> None:
        """Carry on the recording of an earlier run, so that it holds each message once."""

        def resume() -> None:
            self._recorded[session] = self._recordings.resume(stream, session, self._limits)

        if self._record:
            self._queue.append(resume)

    def release(self, session: str, stream: str, stop: int) -> None:
        """The messages before `stop` have their results. Any thread may call it."""
        self._queue.append(partial(self._releases.__setitem__, session, (stream, stop)))

    def keep(self, session: str, sequence: int) -> None:
        """The frame that begins with this message has no result, so its counts must stay."""
        if self._journal and not self._record:
            self._queue.append(partial(self._journal.keep, session, sequence))

    def set_aside(self, session: str, error: Exception) -> None:
        """The journal can't be processed as things stand, so its files must stay."""
        log.error("some rows in the journal have no result: %s", error)
        self._faults.failed("results", error)
        self._faults.succeeded("results")
        if self._journal:
            self._journal.keep(session)

    def mark_idle(self, session: str) -> None:
        if self._journal:
            self._queue.append(partial(self._journal.set_idle, session, True))

    def forget(self, session: str) -> None:
        if self._journal:
            self._queue.append(partial(self._journal.forget, session))

    def close(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()

    def _run(self) -> None:
        while not self._stopping.wait(0 if self._queue else _BATCH_S):
            self._pack()
            if time.monotonic() >= self._recordings.retry_at:
                self._recordings.write()
            if time.monotonic() >= self._commit_at:
                self._commit()
        self._pack()
        self._recordings.write()
        self._commit()
        self._recordings.close()

    def _pack(self) -> None:
        for _ in range(len(self._queue)):
            item = self._queue.popleft()
            if not isinstance(item, _Queued):
                item()
                continue
            try:
                self._pack_one(item)
            except Exception as error:  # such as no memory: the thread must outlive it
                self._faults.failed("recording", error)
                if item.must_keep:  # a gap would be acked, or released, with what follows it
                    self._queue.appendleft(item)
                    self._stopping.wait(_RETRY_S)
                    return
                self._recordings.lost_messages += 1
            self._bytes_out += item.size

    def _pack_one(self, item: _Queued) -> None:
        parts: Sequence[Any] = item.parts
        if item.dense_bytes:  # recorded as plain `rows`, which every release reads
            parts = as_rows_header(parts[0]), SparsePayload(parts[1], item.dense_bytes)
        record = encode_record(parts, item.arrival, self._packer)
        session = item.session
        if session and item.journal and self._journal:
            self._journal.append(session, item.sequence, item.frame, record)
        if item.record and not (session and item.sequence < self._recorded.get(session, 0)):
            entry = Entry(item.stream, item.frame, item.row == 0, record, item.must_keep)
            self._recordings.append(entry)

    def _commit(self) -> None:
        """Make the journal safe, say so, and delete from it what is no longer needed."""
        if not (journal := self._journal):
            return
        self._commit_at = time.monotonic() + _COMMIT_S
        safe, error = journal.commit()
        if safe:
            self.safe += safe.items()
            self._wake()
        try:
            for session, (stream, stop) in list(self._releases.items()):
                if self._recordings.flush(stream) and journal.release(session, stop):
                    del self._releases[session]
        except OSError as failure:
            error = error or failure
        if error:
            self.journal_fault = self._faults.failed("journal", error)
            self._commit_at = time.monotonic() + _RETRY_S
        elif self.journal_fault:
            self.journal_fault = None
            self._faults.succeeded("journal")
