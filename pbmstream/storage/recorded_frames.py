"""A recording's frames, assembled as the processor assembled them live."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pbmstream.errors import ProtocolError, about
from pbmstream.frames.assembler import Assembler, Closed, Event, Started
from pbmstream.frames.frame import Block, Frame
from pbmstream.frames.offline import gather
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.messages import End, Rows
from pbmstream.protocol.scan import Scan
from pbmstream.storage.recording import Damage, read_file, read_record


@dataclass(frozen=True)
class FrameEntry:
    """Where a frame lies in a recording. It is small enough to send to another machine."""

    path: Path
    limits: Limits
    outline: Frame  # with no blocks
    places: tuple[tuple[int, range], ...]  # a record's offset, and the rows taken from it
    acquisition: int  # counts the stream's restarts within the file

    def blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        """(first row, counts), read from the file."""
        with self.path.open("rb") as file:
            for offset, rows in self.places:
                message = read_record(file, offset, self.limits)[0].message
                assert isinstance(message, Rows)
                yield rows.start, message.counts[rows.start - message.row : rows.stop - message.row]

    def load(self) -> Frame:
        outline = self.outline
        frame = gather(outline.stream, outline.number, outline.scan, self.blocks())
        return replace(outline, blocks=frame.blocks, nbytes=frame.nbytes)


class RecordingIndex:
    """Iterate once, for the frames as they close and the damage as it is met."""

    def __init__(self, path: Path, limits: Limits) -> None:
        self._path, self._limits = path, limits
        self._assembler = Assembler(limits)
        self._acquisitions: dict[str, int] = {}
        self.tally = self._assembler.tally
        self.messages = 0
        self.arrivals: tuple[float, float] | None = None  # the first and the last

    def __iter__(self) -> Iterator[FrameEntry | Damage]:
        for item in read_file(self._path, self._limits):
            if isinstance(item, Damage):
                yield item
                continue
            offset, arrival, message = item
            self.messages += 1
            self.arrivals = (self.arrivals[0] if self.arrivals else arrival, arrival)
            if isinstance(message, End):
                yield from self._entries(self._assembler.end(message.stream))
                continue
            try:
                events = self._assembler.add(Block.reduce(*message, offset, arrival), arrival)
            except ProtocolError as error:
                yield Damage(offset, message.counts.nbytes, str(error))
            else:
                yield from self._entries(events)
        yield from self._entries(self._assembler.end_all())

    def _entries(self, events: list[Event]) -> Iterator[FrameEntry]:
        for event in events:
            if isinstance(event, Started):
                self._acquisitions[event.stream] = self._acquisitions.get(event.stream, -1) + 1
            elif isinstance(event, Closed):
                frame = event.frame
                places = tuple((block.origin, block.rows) for block in frame.blocks)
                outline, acquisition = replace(frame, blocks=[]), self._acquisitions[frame.stream]
                yield FrameEntry(self._path, self._limits, outline, places, acquisition)


@dataclass(frozen=True, eq=False)
class RecordedFrame:
    """`counts` is (rows, cols, n) in the order acquired, and zero in rows that never arrived."""

    stream: str
    frame: int
    scan: Scan
    counts: np.ndarray
    valid_rows: np.ndarray


def read_frames(path: str | os.PathLike[str]) -> Iterator[RecordedFrame]:
    """Iterate over a recording's frames, one in memory at a time. Damage gives a warning."""
    with about(path):
        for entry in RecordingIndex(Path(path), Limits()):
            if isinstance(entry, Damage):
                warnings.warn(f"{path}: {entry}", stacklevel=2)
            else:
                yield _with_counts(entry)


def _with_counts(entry: FrameEntry) -> RecordedFrame:
    scan = entry.outline.scan
    counts = np.zeros((scan.rows, scan.cols, scan.subacquisitions), np.uint8)
    valid_rows = np.zeros(scan.rows, bool)
    for row, block in entry.blocks():
        counts = counts.astype(np.promote_types(counts.dtype, block.dtype), copy=False)
        counts[row : row + len(block)], valid_rows[row : row + len(block)] = block, True
    return RecordedFrame(entry.outline.stream, entry.outline.number, scan, counts, valid_rows)
