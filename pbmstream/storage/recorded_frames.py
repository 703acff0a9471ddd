"""A recording's frames, assembled as the processor assembled them live."""

import itertools
import os
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pbmstream.errors import ProtocolError, about
from pbmstream.frames.assembler import Assembler, Closed, Event, Started
from pbmstream.frames.flagged import FLAGGED_RUNS
from pbmstream.frames.frame import Block, Frame
from pbmstream.protocol.limits import MIB, LimitError, Limits
from pbmstream.protocol.messages import End, Rows
from pbmstream.protocol.scan import Scan
from pbmstream.storage.packed_rows import PackedBlock
from pbmstream.storage.recording import Damage, read_headers, read_record

_RUN_BYTES = 2 * MIB


class Place(NamedTuple):
    """A record, and the rows that a frame takes from it."""

    path: Path
    offset: int
    rows: range


@dataclass(frozen=True)
class FrameEntry:
    """Where a frame lies in recordings. It is small enough to send to another machine."""

    limits: Limits
    outline: Frame  # with no blocks
    places: tuple[Place, ...]
    acquisition: int  # counts the stream's restarts within the file

    def messages(self) -> Iterator[Rows]:
        """Read from the files, and cut to the rows that the frame takes."""
        for path, places in itertools.groupby(self.places, lambda place: place.path):
            with path.open("rb") as file:
                for _, offset, rows in places:
                    message = read_record(file, offset, self.limits)[0].message
                    assert isinstance(message, Rows)
                    counts = message.counts[rows.start - message.row : rows.stop - message.row]
                    yield message._replace(row=rows.start, counts=counts)

    def load(self) -> Frame:
        frame = replace(self.outline, blocks=[], digests={}, nbytes=0)
        for run in _runs(self.messages()):
            frame.add(Block.reduce(*run[0][:4], [each.counts for each in run]))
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
            conflicted=ours.conflicted or theirs.conflicted,
            arrivals=(min(times), max(times)) if times else None,
        )
        return replace(self, outline=outline, places=tuple(places))


def _runs(messages: Iterable[Rows]) -> Iterator[list[Rows]]:
    """Consecutive rows are reduced together, which spares Python's overhead. No result changes."""
    run: list[Rows] = []
    for message in messages:
        if run and not (
            message.scan is run[-1].scan
            and message.row == run[-1].row + len(run[-1].counts)
            and (message.row - run[0].row) * message.counts[0].nbytes < _RUN_BYTES
        ):
            yield run
            run = []
        run.append(message)
    yield from [run] if run else []


def is_over_a_limit(stretch: Damage) -> bool:
    """Such a stretch is sound, and is read once the limit is raised."""
    return "over the limit" in stretch.reason


def limit_error(stretch: Damage) -> LimitError:
    advice = "" if "[limits]" in stretch.reason else ". Raise it under [limits] in a --config file"
    return LimitError(f"rows at byte {stretch.offset} are not read: {stretch.reason}{advice}")


class RecordingIndex:
    """Iterate once, for frames as they close and damage as it is met. No count is unpacked."""

    def __init__(self, path: Path, limits: Limits, idle_timeout: float = 10.0) -> None:
        self._path, self._limits = path, limits
        self._assembler = Assembler(limits, idle_timeout)
        self._acquisitions: dict[str, int] = {}
        self.tally = self._assembler.tally
        self.messages = 0
        self.unended: set[str] = set()  # the streams whose last message is not `end`
        self.arrivals: tuple[float, float] | None = None  # the first and the last

    def __iter__(self) -> Iterator[FrameEntry | Damage]:
        for item in read_headers(self._path, self._limits):
            if isinstance(item, Damage):
                yield item
                continue
            offset, arrival, message = item
            self.messages += 1
            self.arrivals = (self.arrivals[0] if self.arrivals else arrival, arrival)
            self.unended.add(message.stream)
            if isinstance(message, End):
                self.unended.remove(message.stream)
                yield from self._entries(self._assembler.end(message.stream))
                continue
            try:
                block = PackedBlock.of(message, self._path, offset, arrival, self._limits)
                events = self._assembler.add(block, arrival)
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
                places = tuple(
                    Place(self._path, block.origin, block.rows) for block in frame.blocks
                )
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
    flagged: list[object] = []
    for *_, row, described, block in entry.messages():
        runs = described.meta.get(FLAGGED_RUNS)
        flagged += runs if isinstance(runs, list) else []
        counts = counts.astype(np.promote_types(counts.dtype, block.dtype), copy=False)
        counts[row : row + len(block)], valid_rows[row : row + len(block)] = block, True
    if flagged:  # each message lists only its own
        scan = replace(scan, meta=scan.meta | {FLAGGED_RUNS: flagged})
    return RecordedFrame(entry.outline.stream, entry.outline.number, scan, counts, valid_rows)
