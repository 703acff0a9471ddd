"""Each stream's recording files, with the records that are held while the disk fails."""

import errno
import itertools
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pbmstream.errors import InputError
from pbmstream.protocol.limits import MIB, Limits
from pbmstream.protocol.messages import Rows, decode_header
from pbmstream.server.write_faults import WriteFaults
from pbmstream.storage.paths import make_folder, stream_folder
from pbmstream.storage.recording import RecordingFile, read_tail

_HELD_BYTES = 128 * MIB  # of packed records kept through a failure
MESSAGE_OVERHEAD = 1024
_RETRY_S = 1.0
_MOST_OPEN_FILES = 32
_LATEST_FILES = 4  # in which to look for a session that is being resumed


class Entry(NamedTuple):
    stream: str
    frame: int | None  # None for `end`
    starts_frame: bool
    record: bytes
    must_keep: bool = False  # it is acknowledged: its sender is held back, and it is never dropped


@dataclass
class _Open:
    file: RecordingFile
    frame: int | None = None
    used: float = 0.0


class Recordings:
    """Files roll over only between groups of `group_frames`, which are integrated together."""

    def __init__(self, out: Path, roll_bytes: int, group_frames: int, faults: WriteFaults) -> None:
        self._group_frames = group_frames
        self._out, self._roll_bytes, self._faults = out, roll_bytes, faults
        self._held: deque[Entry] = deque()
        self._spared: list[Entry] = []  # older than all in `_held`, and passed over when dropping
        self._files: dict[str, _Open] = {}
        self._to_sync: set[str] = set()
        self._failing: set[str] = set()  # streams, in the last `write`
        self.retry_at = 0.0  # after a failure
        self.held_bytes = self.lost_messages = 0

    def append(self, entry: Entry) -> None:
        """Hold a record for the next `write`."""
        self._held.append(entry)
        self.held_bytes += len(entry.record) + MESSAGE_OVERHEAD
        while self.retry_at and self._held and self.held_bytes > _HELD_BYTES:
            if (oldest := self._held.popleft()).must_keep:
                self._spared.append(oldest)
            else:
                self.held_bytes -= len(oldest.record) + MESSAGE_OVERHEAD
                self.lost_messages += 1

    def sync(self, stream: str) -> None:
        """The next `write` brings this stream's records to the disk itself."""
        self._to_sync.add(stream)

    def flush(self, stream: str) -> bool:
        """Return whether all of this stream's records are on the disk."""
        if stream in self._files and stream not in self._failing:
            self.sync(stream)
            self.write()
        waiting = itertools.chain(self._spared, self._held)
        return stream not in self._failing and all(entry.stream != stream for entry in waiting)

    def resume(self, stream: str, session: str, limits: Limits) -> int:
        """Return how many of a session's messages are recorded, and reopen a file that it left."""
        self.write()
        with suppress(OSError, InputError):  # then they are all recorded again, in a new file
            paths = [path for _, path in reversed(self._numbered_files(stream))]
            for path in paths[:_LATEST_FILES]:
                if not (found := read_tail(path, limits)):
                    continue
                tail, is_clean = found
                header = decode_header(tail.parts, limits)
                if header.session == session and type(header.sequence) is int:
                    message = tail.record.message
                    if path == paths[0] and isinstance(message, Rows) and is_clean:
                        self._close(stream)
                        self._files[stream] = _Open(RecordingFile(path, tail.end), message.frame)
                    return header.sequence + 1
        return 0

    def close(self) -> None:
        self.lost_messages += len(self._spared) + len(self._held)
        for stream in list(self._files):
            self._close_or_report(stream)

    def write(self) -> None:
        """Write what is held. One stream's failure does not keep the others' records back."""
        by_stream: dict[str, deque[Entry]] = {stream: deque() for stream in self._to_sync}
        for entry in itertools.chain(self._spared, self._held):
            by_stream.setdefault(entry.stream, deque()).append(entry)
        self._held, self._spared, self._failing, self.retry_at = deque(), [], set(), 0.0
        for stream, entries in by_stream.items():
            try:
                self._write_stream(stream, entries)
            except OSError as error:
                self._faults.failed("recording", error)
                self.retry_at = time.monotonic() + _RETRY_S
                self._held += entries
                self._failing.add(stream)
                if error.errno != errno.ENOSPC or not entries:  # else the file is sound
                    with suppress(OSError):
                        self._close(stream)
        self._to_sync.clear()
        self.held_bytes = sum(len(entry.record) + MESSAGE_OVERHEAD for entry in self._held)
        if by_stream and not self.retry_at:
            self._faults.succeeded("recording")
        newest_first = sorted(self._files, key=lambda stream: -self._files[stream].used)
        for stream in newest_first[_MOST_OPEN_FILES:]:  # streams that never sent `end`
            self._close_or_report(stream)

    def _write_stream(self, stream: str, entries: deque[Entry]) -> None:
        if stream in self._files:
            self._files[stream].file.check_present()
        while entries:
            first = entries[0]
            if stream in self._files and self._should_roll(self._files[stream], first):
                self._close(stream)
            current = self._files.get(stream) or self._open(stream)
            run = list(next(itertools.groupby(entries, lambda entry: entry.frame))[1])
            current.file.append(b"".join(entry.record for entry in run))
            for _ in run:
                entries.popleft()
            if first.frame is None:
                self._close(stream)
            else:
                current.frame, current.used = max(first.frame, current.frame or 0), time.monotonic()
        if stream in self._to_sync and stream in self._files:
            self._files[stream].file.sync()

    def _should_roll(self, current: _Open, entry: Entry) -> bool:
        """A new file starts only as a frame begins, so that each can be processed by itself."""
        if entry.frame is None or current.frame is None or not entry.starts_frame:
            return False
        if entry.frame % self._group_frames:
            return False
        # A detector that restarts never passes its old frame number.
        return current.file.size >= self._roll_bytes * (1 if entry.frame > current.frame else 2)

    def _open(self, stream: str) -> _Open:
        folder = stream_folder(self._out, stream)
        make_folder(folder)
        number = 1 + max((number for number, _ in self._numbered_files(stream)), default=-1)
        self._files[stream] = _Open(RecordingFile(folder / f"recording-{number:06d}.pbm"))
        return self._files[stream]

    def _numbered_files(self, stream: str) -> list[tuple[int, Path]]:
        paths = stream_folder(self._out, stream).glob("recording-*.pbm")
        named = ((path.stem.removeprefix("recording-"), path) for path in paths)
        return sorted((int(number), path) for number, path in named if number.isdecimal())

    def _close(self, stream: str) -> None:
        if current := self._files.pop(stream, None):
            current.file.close()
            if current.file.has_records:
                current.file.check_present()
            else:
                current.file.path.unlink()

    def _close_or_report(self, stream: str) -> None:
        try:
            self._close(stream)
        except OSError as error:
            self._faults.failed("recording", error)
