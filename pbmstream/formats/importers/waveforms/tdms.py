"""National Instruments' TDMS files, through npTDMS."""

import io
import logging
import math
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pbmstream.errors import InputError, missing_extra
from pbmstream.formats.importers.containers import readable_or_named
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.waveforms.channels import Channel

_WHAT = "a TDMS file"
_LEAD_IN_BYTES = 28  # of a segment: a tag, flags, a version, and the lengths of what follows
_BIG_ENDIAN = 1 << 6  # among those flags
_BYTES_A_SAMPLE = 24  # while a chunk is read, scaled to float64, and kept as float32


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """npTDMS prints what is wrong with a file, and goes on."""
    from nptdms.log import log_manager

    texts: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        texts.append(record.getMessage())
        return False

    for logger in log_manager.loggers.values():
        logger.addFilter(keep)
    try:
        yield texts
    finally:
        for logger in log_manager.loggers.values():
            logger.removeFilter(keep)


class _SoundPart(io.FileIO):
    """Ends after its last segment. npTDMS refuses a file in which a crash left more than that."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.end, at = path.stat().st_size, 0
        while len(lead_in := self.read(_LEAD_IN_BYTES)) == _LEAD_IN_BYTES:
            if not lead_in.startswith(b"TDSm"):
                self.end = at or self.end
                break
            order = ">" if lead_in[4] & _BIG_ENDIAN else "<"
            size = struct.unpack_from(order + "Q", lead_in, 12)[0]
            at = self.seek(min(at + _LEAD_IN_BYTES + size, self.end))
        self.seek(0)

    def readinto(self, buffer: Any) -> int | None:
        return super().readinto(memoryview(buffer).cast("B")[: max(self.end - self.tell(), 0)])


def tdms_channels(path: Path, options: ImportOptions, stack: ExitStack) -> list[Channel]:
    try:
        from nptdms import TdmsFile
    except ImportError:
        raise missing_extra("reading a TDMS file, with npTDMS (under the LGPL),", "tdms") from None
    with _complaints() as complaints, readable_or_named(_WHAT):
        # Given a path, npTDMS would trust the .tdms_index beside it, which a crash leaves stale.
        sound = stack.enter_context(_SoundPart(path))
        file = TdmsFile.open(io.BufferedReader(sound))
        chunks = _longest_chunks(file)
        found = [each for group in file.groups() for each in group.channels()]
        numeric = [each for each in found if len(each) and each.dtype.kind in "buif"]
    for name, length in chunks.items():
        what = f"the size in bytes of a chunk of {name}, which is read whole"
        options.limits.check("memory_bytes", length * _BYTES_A_SAMPLE, what)
    if unknown := [text for text in complaints if "scale type" in text]:
        raise InputError(f"its samples can't be turned into volts ({unknown[0]})")
    if not numeric:
        raise InputError("it has no channel with samples")
    cut = file.file_status.incomplete_final_segment or any("segment" in c for c in complaints)
    notes: tuple[str, ...] = ()
    if cut:
        notes += ("its writer didn't finish the last segment: what is there is read",)
    if sound.end < path.stat().st_size:
        notes += (f"from byte {sound.end} on it holds no segments, and that is left out",)
    return [_channel(each, chunks.get(each.path, 0), notes) for each in numeric]


def _longest_chunks(file: Any) -> dict[str, int]:
    """Of each channel. npTDMS has no public way to ask without reading."""
    longest: dict[str, int] = {}
    for segment in file._reader._segments:
        for item in segment.ordered_objects:
            if item.has_data:
                longest[item.path] = max(longest.get(item.path, 0), int(item.number_values))
    return longest


def _number(channel: Any, name: str) -> float:
    value = channel.properties.get(name)
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else 0.0


def _channel(channel: Any, chunk: int, notes: tuple[str, ...]) -> Channel:
    first, kept = 0, np.empty(0, np.float32)

    def read(start: int, stop: int) -> np.ndarray:
        """npTDMS reads a whole chunk for any part of it, so at least that much is kept."""
        nonlocal first, kept
        if start < first or stop > first + len(kept):
            first = 0 if chunk >= len(channel) else start
            with _complaints(), readable_or_named(_WHAT):
                samples = channel.read_data(first, max(stop - first, chunk))
            kept = np.asarray(samples, np.float32)
        return kept[start - first : stop - first]

    step = _number(channel, "wf_increment")  # LabVIEW writes 1 where it knows none
    rate = 1 / step if 0 < step < 1 else None
    name = f"{channel.group_name}/{channel.name}"
    if channel.dtype.kind != "f":
        notes += (f"{name} has no scale, so it is in the digitiser's steps and not in volts",)
    return Channel(name, len(channel), read, rate, _number(channel, "wf_start_offset"), notes)
