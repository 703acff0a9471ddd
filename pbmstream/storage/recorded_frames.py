"""A recording's frames, assembled as the processor assembled them live."""

import itertools
import math
import os
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import numpy as np

from pbmstream.errors import about
from pbmstream.frames.assembler import Assembler, Closed, Event, Started
from pbmstream.frames.frame import Block, Frame
from pbmstream.frames.reduction import reduce_batches
from pbmstream.protocol.limits import MIB, LimitError, Limits, MessageLimitError
from pbmstream.protocol.messages import End, Rows
from pbmstream.protocol.scan import Scan, with_conversion
from pbmstream.storage.packed_rows import PackedBlock, Place, read_counts
from pbmstream.storage.recording import Damage, OverLimit, Record, Stored, read_headers

_LONGEST_RUN_BYTES = MIB  # of records that go to the assembler together
_BATCH_BYTES = MIB // 2  # unpacked counts are reduced while they are in the cache


@dataclass(frozen=True)
class FrameEntry:
    """Where a frame lies in recordings. It is small enough to send to another machine."""

    limits: Limits
    outline: Frame  # with no blocks
    places: tuple[Place, ...]
    acquisition: int  # counts the stream's restarts within the file

    def load(self) -> Frame:
        """Consecutive rows become one block, which spares Python's overhead. No result changes."""
        frame = replace(self.outline, blocks=[], digests={}, nbytes=0)
        for run in _runs(self.places):
            row, scan = run[0].rows.start, run[0].scan
            batches = _in_batches(read_counts(run, self.limits))
            if scan.conversion.boxes:
                for batch in batches:
                    frame.add(block := Block.reduce(frame.stream, frame.number, row, scan, batch))
                    row = block.rows.stop
                continue
            reduced = reduce_batches(batches, run[-1].rows.stop - row, scan)
            frame.add(Block.of_reduced(frame.stream, frame.number, row, scan, reduced))
        return frame

    def joined(self, later: "FrameEntry") -> "FrameEntry":
        """With the rest of the frame, from another recording. Rows in both are taken once."""
        ours, theirs, places = self.outline, later.outline, list(self.places)
        for place in later.places:
            for repeated, rows in itertools.groupby(place.rows, ours.digests.__contains__):
                if not repeated and (run := list(rows)):
                    places.append(place._replace(rows=range(run[0], run[-1] + 1)))
        times = (*(ours.arrivals or ()), *(theirs.arrivals or ()))
        outline = replace(
            min(ours, theirs, key=lambda frame: frame.lowest_row),
            digests=ours.digests | theirs.digests,
            scan_changed=ours.scan_changed or theirs.scan_changed,
            scanned_rows=theirs.scanned_rows,
            conflicted=ours.conflicted or theirs.conflicted,
            arrivals=(min(times), max(times)) if times else None,
        )
        return replace(self, outline=outline, places=tuple(places))


def _runs(places: Iterable[Place]) -> list[list[Place]]:
    runs: list[list[Place]] = []
    for place in places:
        last = runs[-1][-1] if runs else None
        if last and place.scan is last.scan and place.rows.start == last.rows.stop:
            runs[-1].append(place)
        else:
            runs.append([place])
    return runs


def _in_batches(pieces: Iterable[np.ndarray]) -> Iterator[list[np.ndarray]]:
    batch, size = [], 0
    for piece in pieces:
        batch.append(piece)
        if (size := size + piece.nbytes) >= _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    yield from [batch] if batch else []


class RecordingIndex:
    """Iterate once, for frames as they close and damage as it is met. No count is unpacked."""

    def __init__(self, path: Path, limits: Limits, idle_timeout: float = 10.0) -> None:
        self._path, self._limits = path, limits
        self._assembler = Assembler(limits, idle_timeout)
        self._acquisitions: dict[str, int] = {}
        self.statistics = self._assembler.statistics
        self.messages, self._latest = 0, -math.inf
        self.unended: set[str] = set()  # the streams whose last message is not `end`
        self.arrivals: tuple[float, float] | None = None  # the first and the last
        self._refused: OverLimit | None = None

    def within_limits(self) -> Iterator[FrameEntry | Damage]:
        """Iterate, and pass over what a limit refuses. `check_limits` then tells of that."""
        for item in self:
            if isinstance(item, OverLimit):
                self._refused = self._refused or item
            else:
                yield item

    def check_limits(self) -> None:
        if refused := self._refused:
            raise LimitError(f"rows at byte {refused.offset} are not read: {refused.reason}")

    def __iter__(self) -> Iterator[FrameEntry | Damage]:
        run: list[Stored] = []
        for item in read_headers(self._path, self._limits):
            if run and (isinstance(item, Damage) or not self._joins(item.record, run)):
                yield from self._add(run)
                run = []
            if isinstance(item, Damage):
                yield item
                continue
            _, arrival, message = item.record
            self.messages, self._latest = self.messages + 1, max(self._latest, arrival)
            self.arrivals = (self.arrivals[0] if self.arrivals else arrival, arrival)
            self.unended.add(message.stream)
            if isinstance(message, End):
                self.unended.remove(message.stream)
                yield from self._entries(self._assembler.end(*message))
            else:
                run.append(item)
        yield from self._add(run) if run else []
        yield from self._entries(self._assembler.end_all())

    def _joins(self, record: Record, run: list[Stored]) -> bool:
        _, arrival, last = run[-1].record
        return (
            isinstance(record.message, Rows)
            and isinstance(last, Rows)
            and record.arrival >= arrival >= self._latest  # as a block keeps only its last arrival
            and record.offset - run[0].record.offset < _LONGEST_RUN_BYTES
            and self._assembler.joins(record.message, last, len(run))
        )

    def _add(self, run: list[Stored]) -> Iterator[FrameEntry | Damage]:
        block = PackedBlock.of(run, self._path, self._limits)
        try:
            events = self._assembler.add(block, run[-1].record.arrival, len(run))
        except MessageLimitError as error:
            reason = f"{error}. Raise it under [limits] in a --config file"
            for stored in run:
                yield OverLimit(stored.record.offset, len(stored.parts[-1]), reason)
        else:
            yield from self._entries(events)

    def _entries(self, events: list[Event]) -> Iterator[FrameEntry]:
        for event in events:
            if isinstance(event, Started):
                self._acquisitions[event.stream] = self._acquisitions.get(event.stream, -1) + 1
            elif isinstance(event, Closed):
                frame = event.frame
                blocks = cast(list[PackedBlock], frame.blocks)
                places = tuple(place for block in blocks for place in block.places())
                outline, acquisition = replace(frame, blocks=[]), self._acquisitions[frame.stream]
                yield FrameEntry(self._limits, outline, places, acquisition)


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
    flagged: list[tuple[int, int]] = []
    for place, block in zip(entry.places, read_counts(entry.places, entry.limits), strict=True):
        row = place.rows.start
        flagged += place.scan.conversion.flagged_runs
        counts = counts.astype(np.promote_types(counts.dtype, block.dtype), copy=False)
        counts[row : row + len(block)], valid_rows[row : row + len(block)] = block, True
    scan = with_conversion(scan, flagged_runs=tuple(flagged))  # each message lists only its own
    return RecordedFrame(entry.outline.stream, entry.outline.number, scan, counts, valid_rows)
