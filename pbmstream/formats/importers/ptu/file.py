"""A .ptu file's header and records, whether it is finished or still being written."""

import logging
import math
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from pbmstream.errors import InputError, missing_extra
from pbmstream.formats.importers.ptu.records import RECORD_TYPES, Decoder, identify
from pbmstream.instruments.time_tags.lines import Markers

_MAGIC = b"PQTTTR\0\0"
_HEADER_END = b"Header_End"
_TAG_BYTES = 48
_CHUNK = 1 << 17  # records that are read at a time
_IDENTIFYING = 1 << 16  # records at the start, from which their type is told


class HeaderIncomplete(InputError):
    """The header breaks off, as it does in a file that is still being written."""


def _drop(record: logging.LogRecord) -> bool:
    """ptufile logs an error for each tag that is not yet written, or that it finds unusual."""
    return False


def _open(source: Path | BinaryIO) -> AbstractContextManager[BinaryIO]:
    return source.open("rb") if isinstance(source, Path) else nullcontext(source)


def _read_header(source: Path | BinaryIO) -> tuple[dict[str, Any], int]:
    """The tags, and where the records begin."""
    try:
        import ptufile
    except ImportError:
        raise missing_extra("reading a .ptu file", "ptu") from None
    with _open(source) as file:
        file.seek(0)
        magic = file.read(len(_MAGIC))
        if not magic.strip(b"\0") or (_MAGIC.startswith(magic) and magic != _MAGIC):
            raise HeaderIncomplete("it is empty or cut short: it has no header")
        if magic != _MAGIC:
            raise InputError(
                "it does not begin with a PTU header, without which its records can't be timed"
            )
        file.seek(0)
        logging.getLogger("ptufile").addFilter(_drop)
        try:
            with ptufile.PtuFile(file) as parsed:
                tags, offset = dict(parsed.tags), parsed.record_offset
            file.seek(offset - _TAG_BYTES)
            whole = file.read(len(_HEADER_END)) == _HEADER_END
        except Exception:  # ptufile raises all sorts for a header that breaks off
            whole = False
        finally:
            logging.getLogger("ptufile").removeFilter(_drop)
    if not whole:
        raise HeaderIncomplete("it is cut short or damaged: its header has no end")
    return tags, offset


class PtuFile:
    def __init__(self, source: Path | BinaryIO) -> None:
        self._source = source
        self._tags, self._offset = _read_header(source)
        self.stated_type = RECORD_TYPES.get(int(self.number("TTResultFormat_TTTRRecType")))
        if not (first := self._read(0, _IDENTIFYING)).any():
            raise HeaderIncomplete("it is cut short or empty: it holds no records")
        self.record_type = identify(first, self.stated_type)
        self.sync_s = self.number("MeasDesc_GlobalResolution")  # in T2, the tick
        self.dtimes_per_sync = 0.0
        if self.record_type.mode == 3:
            rate, dtime_s = self.number("TTResult_SyncRate"), self.number("MeasDesc_Resolution")
            self.sync_s = self.sync_s or (1 / rate if rate else 0.0)
            self.dtimes_per_sync = self.sync_s / dtime_s if dtime_s else 0.0
        self.decoding = self._offset, self.record_type, self.dtimes_per_sync
        self.ticks_per_sync = self.decoder().ticks_per_sync
        self.tick_s = self.sync_s / self.ticks_per_sync  # 0 if it is not known

    def number(self, tag: str) -> float:
        """A tag's value, or 0 if it is absent or no positive number."""
        value = self._tags.get(tag)
        return value if isinstance(value, int | float) and 1e-18 < value < math.inf else 0

    def states(self, tag: str) -> bool:
        return tag in self._tags

    @property
    def markers(self) -> Markers:
        inputs = (self.number(f"ImgHdr_{tag}") for tag in ("LineStart", "LineStop", "Frame"))
        return masks(*map(int, inputs))

    def decoder(self) -> Decoder:
        return Decoder(self.record_type, self.dtimes_per_sync)

    def stored(self) -> int:
        """The whole records that the file has room for now, whatever its header says."""
        with _open(self._source) as file:
            return (file.seek(0, os.SEEK_END) - self._offset) // 4

    def words(self, first: int = 0) -> Iterator[np.ndarray]:
        """The records from `first` on, but for zeros at the end: space that is not yet written."""
        end = self.stored()
        if end < first:
            raise InputError("it became shorter while it was being read")
        while end > first:
            start = max(end - _CHUNK, first)
            written = np.flatnonzero(self._read(start, end - start))
            end = start + (int(written[-1]) + 1 if len(written) else 0)
            if len(written):
                break
        for start in range(first, end, _CHUNK):
            yield self._read(start, min(_CHUNK, end - start))

    def _read(self, first: int, count: int) -> np.ndarray:
        with _open(self._source) as file:
            file.seek(self._offset + 4 * first)
            data = file.read(4 * count)
        return np.frombuffer(data, "<u4", len(data) // 4)


def masks(start: int, stop: int, frame: int) -> Markers:
    """The bit masks of marker inputs, which are numbered 1 to 4."""
    return Markers(*(1 << number - 1 if 1 <= number <= 4 else 0 for number in (start, stop, frame)))
