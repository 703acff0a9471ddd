"""Rows in any order, with any lost or repeated, to frames. Every row is used or counted.

| rows that belong to                           | what happens                                  |
|-----------------------------------------------|-----------------------------------------------|
| a later frame                                 | the open frame closes, and that one opens     |
| the newest frame, and are new to it           | they join it; if it had timed out, it reopens |
| the newest frame, and are held already        | repeated                                      |
| an earlier frame                              | stale                                         |
| the newest frame, and are its row 0, long due | a new acquisition                             |
| any frame, with another geometry              | a new acquisition                             |
| any frame, with other counts from row 0 on    | a new acquisition                             |
| any frame, with other counts in many rows     | a new acquisition whose first rows were lost  |
"""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

from pbmstream.frames.frame import Block, Frame
from pbmstream.frames.restart_detector import RestartDetector
from pbmstream.protocol.limits import Limits, MessageLimitError
from pbmstream.protocol.messages import Rows, Stop

_REMEMBERED_ROWS = 1 << 15  # of a stream's earlier frames


class Started(NamedTuple):
    """A stream's first rows, or those of a new acquisition under its name."""

    stream: str


class Added(NamedTuple):
    block: Block


class Closed(NamedTuple):
    """A frame to refine. One that timed out is closed again if more of its rows come."""

    frame: Frame


class Skipped(NamedTuple):
    """The frame number jumped: no row of so many frames arrived."""

    stream: str
    frames: int


class Conflicted(NamedTuple):
    """Rows that may belong to another acquisition than the one that they were taken for."""

    stream: str
    text: str


class Ended(NamedTuple):
    stream: str


Event = Started | Added | Closed | Skipped | Conflicted | Ended


@dataclass
class Statistics:
    accepted: int = 0
    repeated: int = 0
    stale: int = 0
    recovered_rows: int = 0  # first counted repeated or stale, then seen to begin an acquisition
    missing_rows: int = 0
    missing_frames: int = 0


class _Seen(NamedTuple):
    geometry: tuple[object, ...]
    digests: dict[int, int]


@dataclass
class _Stream:
    name: str
    heard: float
    newest: int = -1
    frame: Frame | None = None  # the newest frame, while it lacks rows
    timed_out: bool = False  # `frame` was closed, and is kept in case the scan resumes
    counted_missing: int = 0  # the newest frame's share of the statistics
    seen: dict[int, _Seen] = field(default_factory=dict)
    seen_rows: int = 0
    restart: RestartDetector = field(default_factory=RestartDetector)

    @property
    def nbytes(self) -> int:
        return (self.frame.charge if self.frame else 0) + self.restart.nbytes


class Assembler:
    """A recording has no timeouts in it, so a pause of `idle_timeout` stands in for one."""

    def __init__(self, limits: Limits, idle_timeout: float = 10.0) -> None:
        self._limits, self._idle_timeout = limits, idle_timeout
        self._streams: dict[str, _Stream] = {}
        self.statistics = Statistics()

    @property
    def nbytes(self) -> int:
        return sum(stream.nbytes for stream in self._streams.values())

    def add(self, block: Block, now: float, messages: int = 1) -> list[Event]:
        """Raises MessageLimitError, with no frame touched, if there is no room for the block."""
        stream = self._streams.get(block.stream) or _Stream(block.stream, now)
        seen = stream.seen.get(block.frame)
        held = seen.digests if seen else {}
        reshaped = seen is not None and seen.geometry != block.scan.geometry
        paused = stream.timed_out or now - stream.heard > self._idle_timeout
        overdue = paused and block.frame == stream.newest and block.row == 0 and 0 not in held
        opens = reshaped or overdue or block.frame > stream.newest
        events = self._make_room(stream, block, opens)
        self._streams[stream.name], stream.heard = stream, now
        if opens:
            events += self._open(
                stream, block, new_acquisition=reshaped or overdue or stream.newest < 0
            )
            return events + self._accept(stream, [block])

        # A frame from before all that are known may be a restart. One that was skipped is late.
        unknown = seen is None and block.frame < next(iter(stream.seen))
        conflicts = sum(
            unknown or held.get(row, digest) != digest
            for row, digest in zip(block.rows, block.digests, strict=True)
        )
        if conflicts or block.frame < stream.newest or not (fresh := _fresh(block, held)):
            return self._set_aside(stream, block, conflicts)
        if stream.frame is None:  # it timed out, and its memory was needed
            stream.frame = Frame(stream.name, block.frame, block.scan)
        self.statistics.accepted += messages - 1
        return self._accept(stream, fresh)

    def joins(self, rows: Rows, last: Rows, run_messages: int) -> bool:
        """Whether `rows` may be added as one block with the messages that end in `last`.

        That spares Python's overhead. No result depends on it.
        """
        if last.row == 0:  # it may begin a new acquisition, which goes by its own arrival
            return False
        follows = rows.stream == last.stream and rows.row == last.row + len(last.counts)
        return follows and self._is_new(rows) and (run_messages > 1 or self._is_new(last))

    def _is_new(self, rows: Rows) -> bool:
        """Whether these are new rows of the open frame."""
        stream = self._streams.get(rows.stream)
        return (
            stream is not None
            and stream.frame is not None
            and rows.frame == stream.newest
            and rows.scan is stream.frame.blocks[-1].scan
            and stream.seen[rows.frame]
            .digests.keys()
            .isdisjoint(range(rows.row, rows.row + len(rows.counts)))
        )

    def quiet(self, since: float) -> set[str]:
        """The streams not heard from after `since`."""
        return {name for name, stream in self._streams.items() if stream.heard <= since}

    def end(self, name: str, stop: Stop | None = None) -> list[Event]:
        """Rows from `stop` on are no loss, unless the rows that came contradict it."""
        if (stream := self._streams.pop(name, None)) is None:
            return []
        frame, lost = stream.frame, list[Event]()
        if frame and stop and stop.frame == frame.number:
            if max(stream.seen[frame.number].digests) < stop.row < frame.scan.rows:
                frame.scanned_rows, stream.timed_out = stop.row, False  # it gets a new result
        elif stop and (skipped := stop.frame + (stop.row > 0) - stream.newest - 1) > 0:
            self.statistics.missing_frames += skipped
            lost.append(Skipped(name, skipped))
        return [*self._close(stream), *lost, Ended(name)]

    def end_all(self) -> list[Event]:
        return [event for name in list(self._streams) for event in self.end(name)]

    def close_idle(self, since: float) -> list[Event]:
        """Close the frames of streams not heard from after `since`."""
        idle = [name for name, stream in self._streams.items() if stream.heard <= since]
        return [event for name in idle for event in self.time_out(name)]

    def time_out(self, name: str) -> list[Event]:
        """Close a stream's open frame, and keep it for as long as its memory is not needed."""
        stream = self._streams[name]
        if stream.frame is None or stream.timed_out:
            return []
        frame, events = stream.frame.copy(), self._close(stream)
        stream.frame, stream.timed_out = frame, True
        return events

    def _make_room(self, stream: _Stream, block: Block, opens: bool) -> list[Event]:
        limits, others = self._limits, [s for s in self._streams.values() if s is not stream]
        if opens or stream.frame is None:
            needed = Frame(block.stream, block.frame, block.scan, nbytes=block.nbytes).charge
        else:
            needed = stream.frame.charge_with(block)
        if needed + stream.restart.nbytes + sum(s.nbytes for s in others) > limits.memory_bytes:
            for each in (stream, *others):
                each.restart.clear()
            busy = sum(s.nbytes for s in others if not s.timed_out)
            if needed + busy > limits.memory_bytes:
                raise MessageLimitError(
                    f"open frames would take {needed + busy} bytes, over the limit "
                    f"memory_bytes = {limits.memory_bytes}"
                )
            for other in others:
                if other.timed_out:
                    other.frame, other.timed_out = None, False
        if len(others) < limits.streams:
            return []
        resting = [s for s in others if s.frame is None or s.timed_out]
        if not resting:
            raise MessageLimitError(f"one more stream is over the limit streams = {limits.streams}")
        return self.end(min(resting, key=lambda s: s.heard).name)

    def _open(self, stream: _Stream, block: Block, new_acquisition: bool) -> list[Event]:
        events = self._close(stream)
        if new_acquisition:
            stream.seen, stream.seen_rows = {}, 0
            events.append(Started(stream.name))
        elif skipped := block.frame - stream.newest - 1:
            self.statistics.missing_frames += skipped
            events.append(Skipped(stream.name, skipped))
        while stream.seen_rows > _REMEMBERED_ROWS and len(stream.seen) > 1:
            stream.seen_rows -= len(stream.seen.pop(next(iter(stream.seen))).digests)
        stream.seen[block.frame] = _Seen(block.scan.geometry, {})
        stream.newest, stream.counted_missing = block.frame, 0
        stream.frame = Frame(stream.name, block.frame, block.scan)
        return events

    def _accept(self, stream: _Stream, blocks: list[Block]) -> list[Event]:
        assert stream.frame is not None
        self.statistics.accepted += 1
        stream.timed_out = False
        held, first = stream.seen[stream.newest].digests, blocks[0]
        # Row 0 after later rows, and those that follow it, may be a restart's.
        from_the_top = stream.restart.used_rows and stream.restart.continues(first)
        if not from_the_top:
            stream.restart.clear()
        if len(blocks) == 1 and (from_the_top or (held and first.row == 0)):
            stream.restart.add(first, 0, used=True)
        for block in blocks:
            stream.frame.add(block)
            held.update(zip(block.rows, block.digests, strict=True))
            stream.seen_rows += len(block.digests)
        events: list[Event] = [Added(block) for block in blocks]
        return events + self._close(stream) if len(held) == stream.frame.scan.rows else events

    def _set_aside(self, stream: _Stream, block: Block, conflicts: int) -> list[Event]:
        stream.restart.add(block, conflicts)
        if conflicts and stream.restart.shows_a_restart:
            return self._restart(stream, block)
        if block.frame < stream.newest:
            self.statistics.stale += 1
        else:
            self.statistics.repeated += 1
        if not conflicts:
            return []
        text = f"row {block.row} of frame {block.frame} came again with other counts"
        return [_conflict(stream, block, text)]

    def _restart(self, stream: _Stream, block: Block) -> list[Event]:
        """Begin a new acquisition with the rows set aside, of which `block` is the latest."""
        restart, conflicts = stream.restart, list[Event]()
        blocks, mixed = sorted(restart.blocks, key=lambda each: each.row), restart.used_rows
        if mixed:
            text = f"frame {block.frame} took in {mixed} rows of the scan that followed it"
            conflicts.append(_conflict(stream, block, text))
        self.statistics.recovered_rows += sum(len(b.rows) for b in blocks) - len(block.rows) - mixed
        restart.clear()
        return (
            self._open(stream, block, new_acquisition=True)
            + conflicts
            + self._accept(stream, blocks)
        )

    def _close(self, stream: _Stream) -> list[Event]:
        frame, closed_before = stream.frame, stream.timed_out
        stream.frame, stream.timed_out = None, False
        if frame is None or closed_before:
            return []
        missing = frame.rows_due - len(stream.seen[frame.number].digests)
        self.statistics.missing_rows += missing - stream.counted_missing
        stream.counted_missing = missing
        return [Closed(frame)]


def _conflict(stream: _Stream, block: Block, text: str) -> Conflicted:
    """Also marks the block's frame, if that is still open."""
    if stream.frame and block.frame == stream.newest:
        stream.frame.conflicted = True
    return Conflicted(stream.name, text)


def _fresh(block: Block, held: dict[int, int]) -> list[Block]:
    """The runs of a block's rows that are not held yet."""
    if held.keys().isdisjoint(block.rows):
        return [block]
    runs = (list(rows) for old, rows in itertools.groupby(block.rows, held.__contains__) if not old)
    return [block.part(range(run[0], run[-1] + 1)) for run in runs]
