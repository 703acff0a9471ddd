"""Acknowledged messages, kept on the disk from their ack until their result is written.

OUT/.journal holds, for each session, segments `SESSION-N.journal` in the format of a recording,
and an empty file `SESSION-N.done`, which says that the messages before the Nth are finished with.
It stays after the segments have gone, in case a sender missed its last ack and sends them again.
A segment with a `.keep` file beside it holds rows that got no result, and is never deleted.
An empty file `SESSION.idle` says that the session's open frame had timed out.
"""

import logging
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pbmstream.errors import InputError, PbmstreamError
from pbmstream.protocol.delivery import SESSION_NAME
from pbmstream.protocol.limits import MIB, Limits
from pbmstream.protocol.messages import Bytes, Header, Message, decode_header
from pbmstream.storage.folder_lock import FolderLock
from pbmstream.storage.paths import candidates, make_folder, sync_folder
from pbmstream.storage.recording import Damage, OverLimit, RecordingFile, read_parts

log = logging.getLogger(__name__)

_FOLDER, _KEPT_FOLDER = ".journal", "unprocessed"
_FILE_NAME = re.compile(rf"({SESSION_NAME.pattern})-([0-9]+)\.(journal|done|keep)")
_SEGMENT_BYTES = 16 * MIB  # the next frame after it begins a new segment
_ABANDONED_S = 7 * 24 * 3600
_MOST_OPEN_FILES = 32


class UnreadableJournal(PbmstreamError):
    """Part of a session's journal can't be read, or is over the present limits."""


class Journaled(NamedTuple):
    arrival: float
    header: Header
    parts: list[Bytes]
    message: Message


@dataclass
class _Segment:
    path: Path
    start: int = 0  # the sequence numbers in it, once they are known
    stop: int = 0

    @property
    def keep_marker(self) -> Path:
        return self.path.with_suffix(".keep")


@dataclass
class _Session:
    done: int = 0
    stop: int = 0  # the first message that is not on the disk
    segments: list[_Segment] = field(default_factory=list)
    numbered: int = 0  # segments so far
    file: RecordingFile | None = None
    frame: int | None = None  # of the last record written
    unwritten: list[tuple[int, int | None, bytes]] = field(default_factory=list)
    failed_frames: list[int] = field(default_factory=list)
    modified: float = 0.0
    idle: bool = False


def open_journal(out: Path, create: bool) -> "Journal | None":
    """Without `create`, only a journal that an earlier run has left, and nobody else is using."""
    folder = out / _FOLDER
    if not create and not any(folder.glob("*.journal")):
        return None
    make_folder(folder)
    if (lock := FolderLock(folder)).acquire():
        return Journal(folder, lock)
    if create:
        raise InputError(
            f"another processor takes acknowledged rows into {out}: give each its own --out"
        )
    return None


class Journal:
    """One thread writes. Before it is given a session to write, another may read that session."""

    def __init__(self, folder: Path, lock: FolderLock) -> None:
        self._folder, self._lock = folder, lock
        self._sessions: dict[str, _Session] = {}
        self._unwritten: dict[str, _Session] = {}
        self._open: dict[str, _Session] = {}
        self.unwritten_bytes = 0
        found = [(_FILE_NAME.fullmatch(path.name), path) for path in folder.iterdir()]
        for number, name, kind, path in sorted((int(m[2]), m[1], m[3], p) for m, p in found if m):
            session = self._sessions.setdefault(name, _Session())
            if kind == "done":
                session.done = session.stop = number
            elif kind == "journal":
                session.segments.append(_Segment(path))
                session.numbered = number + 1
                session.idle = self._idle_marker(name).exists()
            if kind == "journal" or not session.segments:
                session.modified = path.stat().st_mtime

    def sessions(self) -> dict[str, int]:
        """Each one's first unfinished message, from the session that has rested longest."""
        now = time.time()

        def recency(name: str) -> tuple[bool, bool, float]:
            session = self._sessions[name]
            # A date in the future is from before the clock was set back.
            return not session.idle, session.modified <= now, session.modified

        return {name: self._sessions[name].done for name in sorted(self._sessions, key=recency)}

    def stop(self, name: str) -> int:
        return self._sessions[name].stop

    def is_idle(self, name: str) -> bool:
        return self._sessions[name].idle

    def is_finished(self, name: str) -> bool:
        """Whether it has files left, and nothing unfinished is in them."""
        session = self._sessions[name]
        return bool(session.segments) and session.stop == session.done

    def seems_abandoned(self, name: str) -> bool:
        """This goes by the dates of its files, so a jump of the clock may mislead it."""
        session = self._sessions[name]
        return bool(session.segments) and time.time() - session.modified > _ABANDONED_S

    def set_idle(self, name: str, idle: bool) -> None:
        """The marker only helps the next start to share out memory, so it may fail."""
        if (session := self._sessions.get(name)) and session.idle != idle:
            session.idle, marker = idle, self._idle_marker(name)
            with suppress(OSError):
                marker.touch() if idle else marker.unlink()

    def read(self, name: str, limits: Limits) -> Iterator[Journaled]:
        """A session's unfinished messages, each once. Any fault is raised after the last."""
        session, problem = self._sessions[name], None
        for segment in list(session.segments):
            segment.start = segment.stop = session.stop
            try:
                yield from _read_segment(session, segment, limits)
            except InputError as error:
                problem = f"{segment.path}: {error}"
        if problem:
            raise UnreadableJournal(problem)

    def append(self, name: str, sequence: int, frame: int | None, record: bytes) -> None:
        """Hold a record for the next commit."""
        session = self._unwritten[name] = self._sessions.setdefault(name, _Session())
        session.unwritten.append((sequence, frame, record))
        self.unwritten_bytes += len(record)
        self.set_idle(name, False)

    def commit(self) -> tuple[dict[str, int], OSError | None]:
        """Write and flush. Return each session's first unsafe message, and any failure."""
        safe, failure = {}, None
        for name, session in list(self._unwritten.items()):
            try:
                self._write(name, session)
            except OSError as error:
                failure = error
                self._close_segment(name)
            else:
                del self._unwritten[name]
                safe[name] = session.stop
        while len(self._open) > _MOST_OPEN_FILES:
            self._close_segment(next(iter(self._open)))
        return safe, failure

    def keep(self, name: str, sequence: int | None = None) -> None:
        """Once released, the frame that begins there, or all so far, moves to OUT/unprocessed."""
        session = self._sessions.setdefault(name, _Session())
        if sequence is not None:
            session.failed_frames.append(sequence)
            return
        for segment in session.segments:
            with suppress(OSError):
                segment.keep_marker.touch()

    def release(self, name: str, stop: int) -> bool:
        """Finish with the messages before `stop`. Return False if some are not written yet."""
        session = self._sessions.setdefault(name, _Session())
        if session.unwritten and session.unwritten[0][0] < stop:
            return False
        for segment in session.segments:
            if segment.path.exists() and any(n < segment.stop for n in session.failed_frames):
                segment.keep_marker.touch()
        session.failed_frames = [first for first in session.failed_frames if first >= stop]
        if stop > session.done:
            self._mark_done(name, session, stop)
        if session.segments and session.segments[0].stop <= stop:
            sync_folder(self._folder)  # or a power cut could leave a frame without its first rows
        while session.segments and session.segments[0].stop <= stop:
            if len(session.segments) == 1:
                self._close_segment(name)
                self.set_idle(name, False)
            self._dispose(session.segments[0])
            del session.segments[0]
        return True

    def forget(self, name: str) -> None:
        session = self._sessions.get(name)
        if session and not (session.segments or session.unwritten):
            with suppress(OSError):
                self._marker(name, session.done).unlink()
            del self._sessions[name]

    def close(self) -> None:
        for name in list(self._open):
            self._close_segment(name)
        self._lock.release()

    def _write(self, name: str, session: _Session) -> None:
        if session.file:
            session.file.check_present()
        while records := session.unwritten:
            count = len(records)
            if session.file and session.file.size >= _SEGMENT_BYTES:
                frames = (frame for _, frame, _ in records)
                count = next((n for n, f in enumerate(frames) if f != session.frame), count)
                if not count:
                    self._close_segment(name)
                    continue
            file = session.file or self._open_segment(name, session, records[0][0])
            data = b"".join(record for _, _, record in records[:count])
            file.append(data)
            file.sync()
            last, session.frame, _ = records[count - 1]
            session.segments[-1].stop = session.stop = last + 1
            self.unwritten_bytes -= len(data)
            del records[:count]

    def _open_segment(self, name: str, session: _Session, start: int) -> RecordingFile:
        self._make_folder()
        path = self._folder / f"{name}-{session.numbered:06d}.journal"
        session.numbered += 1
        session.file = RecordingFile(path)
        session.segments.append(_Segment(path, start, start))
        self._open[name] = session
        return session.file

    def _close_segment(self, name: str) -> None:
        if (session := self._open.pop(name, None)) and (file := session.file):
            session.file = None
            with suppress(OSError):  # all that was acked is flushed already
                file.close()
            if session.segments[-1].start == session.segments[-1].stop:
                with suppress(OSError):
                    session.segments.pop().path.unlink()

    def _make_folder(self) -> None:
        if not self._folder.is_dir():
            make_folder(self._folder)
            self._lock.release()
            self._lock.acquire()

    def _marker(self, name: str, done: int) -> Path:
        return self._folder / f"{name}-{done}.done"

    def _idle_marker(self, name: str) -> Path:
        return self._folder / f"{name}.idle"

    def _mark_done(self, name: str, session: _Session, stop: int) -> None:
        try:
            self._marker(name, session.done).replace(self._marker(name, stop))
        except FileNotFoundError:
            self._make_folder()
            self._marker(name, stop).touch()
        session.done = stop

    def _dispose(self, segment: _Segment) -> None:
        if not (segment.keep_marker.exists() and segment.path.exists()):
            segment.path.unlink(missing_ok=True)
            return
        wanted = self._folder.parent / _KEPT_FOLDER / f"{segment.path.stem}.pbm"
        make_folder(wanted.parent)
        kept = segment.path.rename(next(path for path in candidates(wanted) if not path.exists()))
        sync_folder(kept.parent)
        log.error("rows that have no result are kept in the recording %s", kept)
        segment.keep_marker.unlink()


def _read_segment(session: _Session, segment: _Segment, limits: Limits) -> Iterator[Journaled]:
    """Damage at the end is a write that was cut off, and never acked. It stops at any other, as
    after a power cut the sender may still hold the messages in the gap.
    """
    damage = None
    for item in read_parts(segment.path, limits, sync=True):
        if damage or isinstance(item, OverLimit):
            raise InputError(str(damage or item))
        if isinstance(item, Damage):
            damage = item
            continue
        record, parts = item.record, item.parts
        header = decode_header(parts, limits)
        if type(header.sequence) is int and header.sequence >= session.stop:
            segment.stop = session.stop = header.sequence + 1
            yield Journaled(record.arrival, header, parts, record.message)
