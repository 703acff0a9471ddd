"""Frames, and groups of frames to integrate, that are split over two or more recordings.

A recording goes on in a new file after a full disk or a restart. Jobs at a recording's edges wait
here until every file is planned, so the files may be given in any order.
"""

from collections.abc import Iterator
from dataclasses import replace

from pbmstream.batch.jobs import Job, Outcome
from pbmstream.frames.frame import Frame
from pbmstream.protocol.scan import same_settings

_LONGEST_BREAK_S = 600.0  # between two parts; after it, rows are taken for another scan's


class Rejoiner:
    def __init__(self, group_frames: int, idle_timeout: float) -> None:
        self._group_frames, self._idle_timeout = group_frames, idle_timeout
        self._waiting: dict[tuple[str, int], list[Job]] = {}

    def holds(self, item: Job | Outcome) -> bool:
        """Keep a job that another recording may complete."""
        if not isinstance(item, Job) or not (item.open_start or item.open_end):
            return False
        first = item.entries[0].outline
        group = first.stream, first.number // self._group_frames
        self._waiting.setdefault(group, []).append(item)
        return True

    def release(self) -> Iterator[Job | Outcome]:
        """All that was kept, joined where it belongs together."""
        while self._waiting:
            joined: list[Job] = []
            for job in sorted(self._waiting.pop(next(iter(self._waiting))), key=_start):
                before = [k for k, other in enumerate(joined) if self._continues(other, job)]
                if not before:
                    joined.append(job)
                    continue
                earlier, number = joined[before[-1]], job.entries[0].outline.number
                joined[before[-1]] = _join(earlier, job)
                text = f"frame {number} carries on from {earlier.entries[-1].places[-1].path}"
                yield Outcome("note", job.source, f"{text}, and is processed with it")
            yield from joined

    def _continues(self, earlier: Job, later: Job) -> bool:
        tail, head = earlier.entries[-1].outline, later.entries[0].outline
        if not (earlier.open_end and later.open_start and tail.arrivals and head.arrivals):
            return False
        pause = head.arrivals[0] - tail.arrivals[1]
        if abs(pause) > _LONGEST_BREAK_S or not same_settings(tail.scan, head.scan):
            return False
        if head.number != tail.number:
            return head.number > tail.number
        # As live: after a pause, rows from further up the frame are those of a new scan.
        fresh = head.digests.keys() - tail.digests.keys()
        goes_back = min(fresh, default=head.scan.rows) < max(tail.digests)
        return _agree(tail, head) and not (goes_back and pause > self._idle_timeout)


def _start(job: Job) -> tuple[float, int, int]:
    first = job.entries[0].outline
    return first.arrivals[0] if first.arrivals else 0.0, first.number, first.lowest_row


def _agree(frame: Frame, other: Frame) -> bool:
    return all(other.digests.get(row, digest) == digest for row, digest in frame.digests.items())


def _join(earlier: Job, later: Job) -> Job:
    tail, head = earlier.entries[-1], later.entries[0]
    seam = (tail.joined(head),) if tail.outline.number == head.outline.number else (tail, head)
    entries = (*earlier.entries[:-1], *seam, *later.entries[1:])
    return replace(earlier, entries=entries, open_end=later.open_end, remaining=1)
