"""A file that is still being written, as messages."""

import logging
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from pbmstream.client.replay import Timed, imported_messages, recorded_messages
from pbmstream.errors import InputError, about
from pbmstream.formats.importers import ImportOptions, is_recording
from pbmstream.formats.importers.ptu.source import PtuSource
from pbmstream.formats.importers.waveforms.live import LiveWaveform
from pbmstream.formats.importers.waveforms.parts import has_part, part_after
from pbmstream.formats.importers.waveforms.raw import raw_layout
from pbmstream.portable_io import open_shared
from pbmstream.protocol.limits import MIB
from pbmstream.storage.recording import follow_records

log = logging.getLogger(__name__)

_LOOK_S = 0.05
_CHUNK_BYTES = 4 * MIB
_PAGE_BYTES = 4096  # so many zeros at the end of a file were never written


class Growth:
    """Waits for a file to grow: until `stop`, or until it has not changed for `quiet_s`."""

    def __init__(self, path: Path, quiet_s: float) -> None:
        self.path, self._quiet_s = path, quiet_s
        self._seen: os.stat_result | None = None
        self._changed_at: float | None = None  # the quiet time counts from the first wait
        self.stopped = False

    def stop(self) -> None:
        self.stopped = True

    def has_grown(self, path: Path) -> None:
        """A file that is written through a memory map may grow with no change in its times."""
        self._seen = self._seen if path == self.path else None
        self.path, self._changed_at = path, time.monotonic()

    def wait(self) -> bool:
        """Pause for a moment. Return False once the file counts as finished."""
        time.sleep(_LOOK_S)
        if self._has_changed() or self._changed_at is None:
            self._changed_at = time.monotonic()
        elif time.monotonic() - self._changed_at >= self._quiet_s:
            log.info("%s has not changed for %g s, so it is finished", self.path, self._quiet_s)
            return False
        return not self.stopped

    def _has_changed(self) -> bool:
        try:
            seen, now = self._seen, self.path.stat()
        except FileNotFoundError:  # not there yet, or renamed once it was finished
            return False
        self._seen = now
        if seen and (now.st_size < seen.st_size or now.st_ino != seen.st_ino):
            raise InputError("it was replaced or cut while it was followed: follow it again")
        return not seen or (now.st_size, now.st_mtime_ns) != (seen.st_size, seen.st_mtime_ns)


def followed_messages(growth: Growth, options: ImportOptions) -> Iterator[Timed]:
    """Each message as soon as it is in the file, whatever its pace was."""
    path = growth.path
    with about(path):
        if not (is_recording(path) or path.suffix.lower() == ".ptu" or options.raw_type):
            raise InputError(
                "--follow reads a .ptu file, a recording, or raw binary samples with --raw-type"
            )
        with open_when_there(growth) as file:
            if is_recording(path):
                records = follow_records(file, options.limits, growth.wait)
                messages = recorded_messages(path, records, options)
            elif options.raw_type:
                samples = raw_layout(options).blocks(parts_as_written(file, growth, options))
                messages = imported_messages(path, LiveWaveform(samples, options), False)
            else:
                tags = PtuSource(path, options, growth.wait, file)
                messages = imported_messages(path, tags, False)
            yield from ((0.0, message) for _, message in messages)


def open_when_there(growth: Growth) -> BinaryIO:
    if not growth.path.exists():
        log.info("waiting for %s to appear", growth.path)
    while not growth.path.exists() and growth.wait():
        pass
    try:
        return open_shared(growth.path)
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None


def parts_as_written(file: BinaryIO, growth: Growth, options: ImportOptions) -> Iterator[bytes]:
    """With --parts, a file is finished once the next one is there."""

    def superseded() -> bool:
        return options.parts and has_part(growth.path, 1)

    yield from _bytes_as_written(file, growth, superseded)
    while superseded():
        growth.has_grown(part_after(growth.path))
        with open_when_there(growth) as part:
            part.seek(options.raw_header)
            yield from _bytes_as_written(part, growth, superseded)


def _bytes_as_written(
    file: BinaryIO, growth: Growth, superseded: Callable[[], bool] = lambda: False
) -> Iterator[bytes]:
    """A writer may give a file its full size first, so zeros wait until something follows them."""
    growing = True
    while True:
        at, data = file.tell(), file.read(_CHUNK_BYTES)
        if not (written := data.rstrip(b"\0")) and data and _is_written_later(file):
            file.seek(at)
            written = file.read(len(data))  # again, as the writer may have just filled them
        file.seek(at + len(written))
        if written:
            growth.has_grown(growth.path)
            yield written
        elif growing:
            growing = not superseded() and growth.wait()
        else:
            yield data if len(data) < _PAGE_BYTES or superseded() else b""
            return


def _is_written_later(file: BinaryIO) -> bool:
    """It looks ahead in growing steps, as the rest of the file may be very large."""
    step = 0
    while page := file.read(_PAGE_BYTES):
        if any(page) and len(page) == _PAGE_BYTES:
            return True
        file.seek(step, os.SEEK_CUR)
        step = 2 * step + _PAGE_BYTES
    return False
