"""Appends messages to recordings on its own thread, so that a slow disk is not a slow receiver."""

import itertools
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pbmstream.protocol.limits import MIB
from pbmstream.protocol.messages import Bytes, Message, Rows
from pbmstream.server.write_faults import WriteFaults
from pbmstream.storage.packing import Packer
from pbmstream.storage.paths import stream_folder
from pbmstream.storage.recording import RecordingFile, encode_record

_QUEUE_BYTES = 64 * MIB  # beyond it the detector is held back
_HELD_BYTES = 128 * MIB  # of packed records kept through a failure
_MESSAGE_OVERHEAD = 1024
_BATCH_S, _RETRY_S = 0.02, 1.0
_MOST_OPEN_FILES = 32


class _Entry(NamedTuple):
    stream: str
    frame: int | None  # None for `end`
    starts_frame: bool
    record: bytes


@dataclass
class _Open:
    file: RecordingFile
    frame: int | None = None
    used: float = 0.0


class Recorder:
    """Files roll over only between groups of `group_frames`, which are integrated together."""

    def __init__(self, out: Path, roll_bytes: int, group_frames: int, faults: WriteFaults) -> None:
        self._group_frames = group_frames
        self._out, self._roll_bytes, self._faults = out, roll_bytes, faults
        self._queue: deque[tuple[Message, Sequence[Bytes], float] | str] = deque()
        self._bytes_in = self._bytes_out = 0  # each has one writer, so neither needs a lock
        self._held: deque[_Entry] = deque()
        self._held_bytes = 0
        self._files: dict[str, _Open] = {}
        self._to_sync: set[str] = set()
        self._retry_at = 0.0
        self._packer = Packer()
        self._stopping = threading.Event()
        self.lost_messages = 0
        self._thread = threading.Thread(target=self._run, name="recorder")
        self._thread.start()

    @property
    def full(self) -> bool:
        return self._bytes_in - self._bytes_out > _QUEUE_BYTES

    def append(self, message: Message, parts: Sequence[Bytes], arrival: float) -> None:
        self._bytes_in += _size(parts)
        self._queue.append((message, parts, arrival))

    def sync(self, stream: str) -> None:
        """Bring all that was appended for `stream` to the disk."""
        self._queue.append(stream)

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()

    def _run(self) -> None:
        while not self._stopping.wait(0 if self._queue else _BATCH_S):
            self._pack()
            if time.monotonic() >= self._retry_at:
                self._write()
        self._pack()
        self._write()
        self.lost_messages += len(self._held)
        for stream in list(self._files):
            self._close_or_report(stream)

    def _pack(self) -> None:
        for _ in range(len(self._queue)):
            item = self._queue.popleft()
            if isinstance(item, str):
                self._to_sync.add(item)
                continue
            message, parts, arrival = item
            frame, row = message[1:3] if isinstance(message, Rows) else (None, None)
            try:
                record = encode_record(parts, arrival, self._packer)
                entry = _Entry(message.stream, frame, row == 0, record)
            except Exception as error:  # such as no memory: the thread must outlive it
                self.lost_messages += 1
                self._faults.failed("recording", error)
            else:
                self._held.append(entry)
                self._held_bytes += len(entry.record) + _MESSAGE_OVERHEAD
            self._bytes_out += _size(parts)
        while self._retry_at and self._held_bytes > _HELD_BYTES:
            self._held_bytes -= len(self._held.popleft().record) + _MESSAGE_OVERHEAD
            self.lost_messages += 1

    def _write(self) -> None:
        """Write what is held. One stream's failure does not keep the others' records back."""
        by_stream: dict[str, deque[_Entry]] = {stream: deque() for stream in self._to_sync}
        for entry in self._held:
            by_stream.setdefault(entry.stream, deque()).append(entry)
        self._held, self._retry_at = deque(), 0.0
        for stream, entries in by_stream.items():
            try:
                self._write_stream(stream, entries)
            except OSError as error:
                self._faults.failed("recording", error)
                self._retry_at = time.monotonic() + _RETRY_S
                self._held += entries
                with suppress(OSError):  # the next attempt starts a new file
                    self._close(stream)
        self._to_sync.clear()
        self._held_bytes = sum(len(entry.record) + _MESSAGE_OVERHEAD for entry in self._held)
        if by_stream and not self._retry_at:
            self._faults.succeeded("recording")
        newest_first = sorted(self._files, key=lambda stream: -self._files[stream].used)
        for stream in newest_first[_MOST_OPEN_FILES:]:  # streams that never sent `end`
            self._close_or_report(stream)

    def _write_stream(self, stream: str, entries: deque[_Entry]) -> None:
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

    def _should_roll(self, current: _Open, entry: _Entry) -> bool:
        """Only as a frame begins, so that each file can be processed by itself."""
        if entry.frame is None or current.frame is None or not entry.starts_frame:
            return False
        if entry.frame % self._group_frames:
            return False
        # A detector that restarts never passes its old frame number.
        return current.file.size >= self._roll_bytes * (1 if entry.frame > current.frame else 2)

    def _open(self, stream: str) -> _Open:
        folder = stream_folder(self._out, stream)
        folder.mkdir(parents=True, exist_ok=True)
        numbers = (path.stem.removeprefix("recording-") for path in folder.glob("recording-*.pbm"))
        number = 1 + max((int(n) for n in numbers if n.isdecimal()), default=-1)
        self._files[stream] = _Open(RecordingFile(folder / f"recording-{number:06d}.pbm"))
        return self._files[stream]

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


def _size(parts: Sequence[Bytes]) -> int:
    return sum(map(len, parts)) + _MESSAGE_OVERHEAD
