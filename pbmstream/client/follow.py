"""A file that is still being written, as messages."""

import logging
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from pbmstream.client.replay import Timed, imported_messages, recorded_messages
from pbmstream.errors import InputError, about
from pbmstream.formats.importers import ImportOptions, is_recording
from pbmstream.formats.importers.ptu import PtuSource
from pbmstream.formats.importers.waveforms.growing import GrowingWaveform
from pbmstream.instruments.binning import RowBlock
from pbmstream.protocol.limits import MIB
from pbmstream.protocol.scan import Scan
from pbmstream.storage.recording import follow_records

log = logging.getLogger(__name__)

_LOOK_S = 0.05
_CHUNK_BYTES = 4 * MIB


class Growth:
    """Waits for a file to grow: until `stop`, or until it has not changed for `quiet_s`."""

    def __init__(self, path: Path, quiet_s: float) -> None:
        self.path, self._quiet_s = path, quiet_s
        self._seen: os.stat_result | None = None
        self._changed_at = time.monotonic()
        self.stopped = False

    def stop(self) -> None:
        self.stopped = True

    def wait(self) -> bool:
        """Pause for a moment. Return False once the file counts as finished."""
        time.sleep(_LOOK_S)
        if self._has_changed():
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
        with _open_when_there(growth) as file:
            if is_recording(path):
                records = follow_records(file, options.limits, growth.wait)
                messages = recorded_messages(path, records, options)
            elif options.raw_type:
                messages = imported_messages(path, _GrowingRaw(file, options, growth), False)
            else:
                messages = imported_messages(path, PtuSource(path, options, growth.wait), False)
            yield from ((0.0, message) for _, message in messages)


def _open_when_there(growth: Growth) -> BinaryIO:
    if not growth.path.exists():
        log.info("waiting for %s to appear", growth.path)
    while not growth.path.exists() and growth.wait():
        pass
    try:
        return growth.path.open("rb", buffering=0)
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None


class _GrowingRaw:
    """A Source, whose scan is known once it has given a block."""

    frame_count: int | None = None
    scan: Scan

    def __init__(self, file: BinaryIO, options: ImportOptions, growth: Growth) -> None:
        self._file, self._growth, self._waveform = file, growth, GrowingWaveform(options)
        self.notes = self._waveform.notes

    def blocks(self, frame: int | None = None) -> Iterator[RowBlock]:
        growing = True
        while (data := self._file.read(_CHUNK_BYTES)) or growing:
            if data:
                yield from self._described(self._waveform.feed(data))
            else:
                growing = self._growth.wait()
        yield from self._described(self._waveform.finish())

    def close(self) -> None:
        pass

    def _described(self, blocks: list[RowBlock]) -> list[RowBlock]:
        self.notes = self._waveform.notes
        if self._waveform.scan:
            self.scan = self._waveform.scan
        return blocks
