"""From a file to its jobs."""

import itertools
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from pbmstream.batch.jobs import BatchOptions, Job, Outcome, failure
from pbmstream.batch.source_cache import cached_source
from pbmstream.errors import InputError
from pbmstream.formats.importers import check_file, frame_numbers, is_recording
from pbmstream.frames.frame import Frame
from pbmstream.storage.recorded_frames import FrameEntry, RecordingIndex


def plan(source: Path, batch: BatchOptions) -> Iterator[Job | Outcome]:
    """Never raises: one bad file does not stop the rest."""
    try:
        check_file(source, batch.options)
        yield from (_plan_recording if is_recording(source) else _plan_import)(source, batch)
    except Exception as error:
        yield failure(source, error)


def _plan_recording(source: Path, batch: BatchOptions) -> Iterator[Job | Outcome]:
    def group_of(entry: FrameEntry) -> tuple[int, int]:
        return entry.acquisition, batch.group_of(entry.outline)

    size, planned = source.stat().st_size, itertools.count(1)
    groups: dict[str, list[FrameEntry]] = {}  # each stream's latest
    uses: Counter[tuple[str, int]] = Counter()
    begun: set[str] = set()

    def job(stream: str, at_the_end: bool = False) -> Job:
        group = groups.pop(stream)
        first, last = group[0].outline, group[-1].outline
        uses[stream, batch.group_of(first)] += 1
        read = max(place.offset for place in group[-1].places)
        at_the_start = stream not in begun
        begun.add(stream)
        return Job(
            source,
            tuple(group),
            first_suffix=uses[stream, batch.group_of(first)] - 1,
            remaining=1 + max(size - read, 0) * next(planned) // read,
            open_start=at_the_start and bool(first.missing_rows or first.number % batch.integrate),
            open_end=at_the_end and bool(last.missing_rows or (last.number + 1) % batch.integrate),
        )

    index = RecordingIndex(source, batch.limits, batch.idle_timeout)
    damaged = False
    for item in index.within_limits():
        if isinstance(item, FrameEntry):
            stream = item.outline.stream
            if stream in groups and group_of(item) != group_of(groups[stream][0]):
                yield job(stream)
            groups.setdefault(stream, []).append(item)
        else:
            damaged = True
            yield Outcome("damage", source, str(item))
    for stream in list(groups):
        yield job(stream, at_the_end=stream in index.unended)
    index.check_limits()
    if not begun and (damaged or not index.messages):
        raise InputError("it holds no rows that can be read")
    if not begun:
        yield Outcome("note", source, "its stream ended without sending a row")


def _plan_import(path: Path, batch: BatchOptions) -> Iterator[Job | Outcome]:
    with cached_source(path, batch.options) as source:
        scan, notes, spans = source.scan, source.notes, frame_numbers(source)
    batch.limits.check_frame(scan.rows, scan.cols, scan.subacquisitions)
    batch.limits.check("memory_bytes", Frame("", 0, scan).charge, "the memory in bytes for a frame")
    batch.settings.resolve(scan).require()
    yield from (Outcome("note", path, each.text, (each,)) for each in notes)
    if spans is None:
        yield Job(path)
        return
    left = sum(map(len, spans))
    for _, group in itertools.groupby(itertools.chain(*spans), lambda k: k // batch.integrate):
        numbers = tuple(group)
        yield Job(path, numbers=numbers, remaining=-(-left // batch.integrate))
        left -= len(numbers)
