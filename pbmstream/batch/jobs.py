"""`process` as jobs: a file is planned into jobs, and each runs anywhere that can read the file."""

import functools
import hashlib
import itertools
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pbmstream.batch.source_cache import cached_source
from pbmstream.errors import InputError, PbmstreamError
from pbmstream.formats.exporters import export, export_path
from pbmstream.formats.importers import ImportOptions, check_file, is_recording
from pbmstream.frames.flagged import with_flags
from pbmstream.frames.frame import Block, Frame
from pbmstream.frames.integrator import integrate
from pbmstream.frames.offline import refine_offline
from pbmstream.frames.refinement import Refined, fingerprint
from pbmstream.frames.result import Result
from pbmstream.frames.settings import Settings
from pbmstream.frames.summary import describe_beam, summarise
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.messages import as_stream_name, check_scan
from pbmstream.storage.paths import candidates
from pbmstream.storage.recorded_frames import FrameEntry, RecordingIndex
from pbmstream.storage.recording import Damage
from pbmstream.storage.results import read_fingerprint, read_result, result_path, write_result
from pbmstream.text import as_unicode


@dataclass(frozen=True)
class BatchOptions:
    """What to do with every file."""

    out: Path
    settings: Settings
    options: ImportOptions
    limits: Limits
    integrate: int = 1
    formats: tuple[str, ...] = ()


class Outcome(NamedTuple):
    status: str  # written, skipped, failed, damage or note
    source: Path
    text: str
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Job:
    """Frames of a recording, numbered frames of another file, or else all of that file."""

    source: Path
    entries: tuple[FrameEntry, ...] = ()
    numbers: tuple[int, ...] = ()
    first_suffix: int = 0  # fixed when planning, so that names don't depend on which job ends first
    remaining: int = 1  # about how many of its file's jobs are left, this one included


def failure(source: Path, error: BaseException, what: str = "") -> Outcome:
    expected = isinstance(error, PbmstreamError | OSError)
    return Outcome("failed", source, what + (str(error) if expected else repr(error)))


def plan(source: Path, batch: BatchOptions) -> Iterator[Job | Outcome]:
    """Never raises: one bad file does not stop the rest."""
    try:
        check_file(source)
        yield from (_plan_recording if is_recording(source) else _plan_import)(source, batch)
    except Exception as error:
        yield failure(source, error)


def _plan_recording(source: Path, batch: BatchOptions) -> Iterator[Job | Outcome]:
    def group_of(entry: FrameEntry) -> tuple[str, int, int]:
        return entry.outline.stream, entry.acquisition, entry.outline.number // batch.integrate

    size, planned = source.stat().st_size, itertools.count(1)
    group: list[FrameEntry] = []
    uses: Counter[tuple[str, int]] = Counter()

    def job() -> Job:
        stream, _, number = group_of(group[0])
        uses[stream, number] += 1
        read = max(offset for offset, _ in group[-1].places)
        remaining = 1 + max(size - read, 0) * next(planned) // read
        return Job(source, tuple(group), (), uses[stream, number] - 1, remaining)

    index, damaged = RecordingIndex(source, batch.limits), False
    for item in index:
        if isinstance(item, Damage):
            damaged = True
            yield Outcome("damage", source, str(item))
            continue
        if group and group_of(item) != group_of(group[0]):
            yield job()
            group.clear()
        group.append(item)
    if group:
        yield job()
    elif index.messages and not damaged:
        yield Outcome("note", source, "its stream ended without sending a row")
    else:
        raise InputError("it holds no rows that can be read")


def _plan_import(path: Path, batch: BatchOptions) -> Iterator[Job | Outcome]:
    with cached_source(path, batch.options) as source:
        check_scan(source.scan, batch.limits)
        batch.settings.require(source.scan)
        notes, count = source.notes, source.frame_count
    yield from (Outcome("note", path, note) for note in notes)
    if count is None:
        yield Job(path)
        return
    firsts = range(0, count, batch.integrate)
    for index, first in enumerate(firsts):
        numbers = tuple(range(count)[first : first + batch.integrate])
        yield Job(path, numbers=numbers, remaining=len(firsts) - index)


def _frames(job: Job, batch: BatchOptions) -> Iterator[Frame]:
    for entry in job.entries:
        frame = entry.load()
        frame.scan = batch.options.describe(frame.scan)
        batch.settings.require(frame.scan)
        yield frame
    if job.entries:
        return
    with cached_source(job.source, batch.options) as source:
        wanted: Iterable[int | None] = job.numbers or [None]
        blocks = itertools.chain.from_iterable(map(source.blocks, wanted))
        for number, rows in itertools.groupby(blocks, lambda block: block.frame):
            stream = as_stream_name(as_unicode(job.source.stem))
            frame = Frame(stream, number, source.scan, source=as_unicode(job.source.name))
            for block in rows:
                described = with_flags(source.scan, block.row, block.counts)
                frame.add(Block.reduce(stream, number, block.row, *described))
            yield frame


def run_job(job: Job, batch: BatchOptions) -> list[Outcome]:
    """Never raises."""
    outcomes: list[Outcome] = []
    try:
        for _, members in itertools.groupby(
            _frames(job, batch), lambda f: f.number // batch.integrate
        ):
            group = list(members)
            try:
                outcomes.extend(_run_group(job, group, batch))
            except Exception as error:
                outcomes.append(failure(job.source, error, f"frame {group[0].number}: "))
        if not outcomes:
            raise InputError("it holds no whole line")
    except Exception as error:
        outcomes.append(failure(job.source, error))
    return outcomes


def _run_group(job: Job, group: list[Frame], batch: BatchOptions) -> Iterator[Outcome]:
    @functools.cache
    def refined(index: int) -> Refined:
        return refine_offline(group[index], batch.settings)

    def integrated() -> Result:
        return integrate([refined(index) for index in range(len(group))], batch.integrate)

    marks = [fingerprint(frame, batch.settings) for frame in group]
    for index, (frame, mark) in enumerate(zip(group, marks, strict=True)):
        wanted = result_path(batch.out, frame.stream, frame.number)
        done = _find(wanted, mark, job.first_suffix)
        yield _deliver(job, batch, done or wanted, mark, None if done else refined(index).result)
    if batch.integrate > 1:
        first = group[0].number // batch.integrate * batch.integrate
        wanted = result_path(batch.out, group[0].stream, first, integrated=True)
        mark = hashlib.sha256(repr((marks, batch.integrate)).encode()).hexdigest()
        done = _find(wanted, mark, job.first_suffix)
        yield _deliver(job, batch, done or wanted, mark, None if done else integrated())


def _find(wanted: Path, mark: str, first_suffix: int) -> Path | None:
    taken = itertools.takewhile(os.path.lexists, candidates(wanted, first_suffix))
    return next((path for path in taken if read_fingerprint(path) == mark), None)


def _deliver(
    job: Job, batch: BatchOptions, path: Path, mark: str, result: Result | None
) -> Outcome:
    """Write a new result near `path`, or with None take the one that is there."""
    status = "written" if result else "skipped"
    if result:
        path = write_result(result, path, mark, job.first_suffix)
    else:
        result = read_result(path)
    text = f"{path}: {describe_beam(summarise(result))}"
    if result.measured and result.method == "sequential":
        text += " (the correlation is the given one)"
    for name in batch.formats:
        if status == "written" or not export_path(path, name).exists():
            text += f"; exported {export(result, name, export_path(path, name)).name}"
    return Outcome(status, job.source, text, tuple(result.warnings))
