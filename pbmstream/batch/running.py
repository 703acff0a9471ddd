"""Runs one job: reads its frames, and writes the results and exports that are not there yet."""

import functools
import hashlib
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from pbmstream.batch.jobs import BatchOptions, FrameBeam, Job, Outcome, failure
from pbmstream.batch.reading import imported_frames, recorded_frame
from pbmstream.batch.source_cache import cached_source
from pbmstream.errors import InputError
from pbmstream.findings import INSTRUMENT
from pbmstream.formats.exporters import export, export_path, has_exports
from pbmstream.frames.frame import Frame
from pbmstream.frames.integrator import integrate
from pbmstream.frames.offline import refine_offline
from pbmstream.frames.refinement import Refined, fingerprint
from pbmstream.frames.series import Series, rows_reached
from pbmstream.results.result import FrameResult
from pbmstream.results.summary import (
    assess,
    beam_kind_in_words,
    beam_lines,
    detector_in_words,
)
from pbmstream.storage.paths import candidates, export_candidates
from pbmstream.storage.results import load_result, read_fingerprint, result_path, write_result


def run_job(job: Job, batch: BatchOptions) -> Iterator[Outcome]:
    """Never raises. Frames that were read before a fault still get their results."""
    faults: list[Exception] = []

    def frames() -> Iterator[Frame]:
        try:
            yield from _frames(job, batch)
        except Exception as error:
            faults.append(error)

    found = False
    for _, members in itertools.groupby(frames(), batch.group_of):
        group, found = itertools.chain([first := next(members)], members), True  # noqa: B031
        try:
            if first.scan.no_scan:
                yield from _run_series(job, group, batch)
            else:
                yield from _run_group(job, list(group), batch)
        except Exception as error:
            yield failure(job.source, error, f"frame {first.number}: ")
    if faults:
        yield failure(job.source, faults[0])
    elif job.numbers and not found:
        yield Outcome("note", job.source, f"frame {job.numbers[0]} holds no data, and is left out")
    elif not found:
        yield failure(job.source, InputError("it holds no whole line"))


def _frames(job: Job, batch: BatchOptions) -> Iterator[Frame]:
    for entry in job.entries:
        frame = recorded_frame(entry, batch.options)
        batch.settings.resolve(frame.scan).require()
        yield frame
    if not job.entries:
        with cached_source(job.source, batch.options) as source:
            yield from imported_frames(job.source, source, job.numbers)


def _run_series(job: Job, frames: Iterable[Frame], batch: BatchOptions) -> Iterator[Outcome]:
    """The frames are too many to hold, so they are refined even if their result is there."""
    series, results, mark = Series(), [], hashlib.sha256()
    for frame in frames:
        mark.update(fingerprint(frame, batch.settings).encode())
        results += series.add(last := refine_offline(frame, batch.settings).result)
    if last.source and rows_reached(last) < last.scan.rows:  # A file may end anywhere in a frame.
        series.add(replace(last, scanned_rows=rows_reached(last)))
    for result in results + series.flush():
        wanted = result_path(batch.out, result.stream, result.frame)
        yield _deliver(job, batch, wanted, mark.hexdigest(), functools.partial(replace, result))


def _run_group(job: Job, group: list[Frame], batch: BatchOptions) -> Iterator[Outcome]:
    @functools.cache
    def refined(index: int) -> Refined:
        return refine_offline(group[index], batch.settings)

    def single(index: int) -> FrameResult:
        return refined(index).result

    def integrated() -> FrameResult:
        members = [refined(index) for index in range(len(group))]
        return integrate(members, batch.integrate, align=batch.align)

    marks = [fingerprint(frame, batch.settings) for frame in group]
    for index, (frame, mark) in enumerate(zip(group, marks, strict=True)):
        wanted = result_path(batch.out, frame.stream, frame.number)
        yield _deliver(job, batch, wanted, mark, functools.partial(single, index))
    if batch.integrate > 1:
        first = group[0].number // batch.integrate * batch.integrate
        wanted = result_path(batch.out, group[0].stream, first, integrated=True)
        mark = hashlib.sha256(repr((marks, batch.integrate, batch.align)).encode()).hexdigest()
        yield _deliver(job, batch, wanted, mark, integrated)


def _find(wanted: Path, mark: str, first_suffix: int) -> Path | int:
    """The result that is there already, or else the first suffix that is free."""
    paths, suffix = candidates(wanted, first_suffix), first_suffix
    while os.path.lexists(path := next(paths)) or has_exports(path):
        if read_fingerprint(path) == mark:
            return path
        suffix += 1
    return suffix


def _is_exported(result_file: Path, wanted: Path) -> bool:
    """A file of that name that is older than the result is not the result's."""
    made = result_file.stat().st_mtime_ns
    taken = itertools.takewhile(os.path.exists, export_candidates(wanted))
    return any(path.stat().st_mtime_ns >= made for path in taken)


def _deliver(
    job: Job, batch: BatchOptions, wanted: Path, mark: str, compute: Callable[[], FrameResult]
) -> Outcome:
    found = _find(wanted, mark, job.first_suffix)
    result = load_result(found, batch.limits) if isinstance(found, Path) else compute()
    _, tally, summary = assess(result)
    if isinstance(found, Path):
        status, path = "skipped", found
    else:
        status, path = "written", write_result(result, wanted, mark, found, summary=summary)
    mean, *details = beam_lines(summary, result.scan)
    if result.measured and result.method == "sequential":
        details.append("the correlation is the given one")
    if kind := beam_kind_in_words(result):
        details.append(f"it {kind}")
    if not result.detector.is_ideal or result.readout == "analogue":
        details.append(f"detector: {detector_in_words(result)}")
    for name in batch.formats:
        beside = export_path(path, name, batch.layer)
        if status == "written" or not _is_exported(path, beside):
            details.append(f"exported {export(result, name, beside, batch.layer).name}")
    # An integrated result only repeats what its frames have said of the instrument.
    news = (each for each in result.findings if each.kind != INSTRUMENT or not result.is_integrated)
    beam = FrameBeam(result.stream, tally, result.scan.picoamps_per_dose, summary["mean_dose"])
    counted = None if result.is_integrated else beam
    return Outcome(
        status, job.source, f"{path}: {mean}", tuple(news), path, tuple(details), counted
    )
