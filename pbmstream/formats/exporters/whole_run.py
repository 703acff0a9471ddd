"""A stream's results as one file: a stack of images, or the beam at a chosen time step."""

import csv
import math
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile

from pbmstream.errors import InputError
from pbmstream.formats.exporters.images import imagej_options
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.scan import Scan
from pbmstream.results.panels import layer_image
from pbmstream.results.result import as_scanned
from pbmstream.results.run_clock import frame_starts
from pbmstream.results.summary import beam_in_time
from pbmstream.storage.results import load_result

_COLUMNS = ("time_s", "frame", "current_pa", "current_std_pa", "lowest_pa", "highest_pa", "pixels")


class RunFrame(NamedTuple):
    path: Path
    number: int
    arrived_s: float  # NaN if the result does not say
    scan: Scan
    length_s: float  # NaN without a dwell


def order_run(paths: Sequence[Path], limits: Limits) -> tuple[list[RunFrame], list[Path]]:
    """One result for each exposure in the order of time, and the files that would repeat one."""
    streams, best = set(), dict[object, tuple[tuple[int, int], bool, str, RunFrame]]()
    for path in paths:
        result = load_result(path, limits)
        streams.add(result.stream)
        lines, started = as_scanned(result).scan, result.started
        length = lines.rows * (lines.cols + lines.flyback_pixels) * (lines.dwell_s or math.nan)
        arrived = datetime.fromisoformat(started).timestamp() if started else math.nan
        frame = RunFrame(path, result.frame, arrived, result.scan, length)
        key = result.is_integrated, result.frame, started or result.source
        rank = -result.missing_rows, path.stat().st_mtime_ns
        if key not in best or rank > best[key][0]:
            best[key] = rank, result.is_integrated, result.source, frame
    if len(streams) > 1:
        names = ", ".join(map(repr, sorted(streams)[:5]))
        raise InputError(f"a run is one stream, and these results are of {names}: give one folder")
    kept = [each for each in best.values() if not each[1]] or list(best.values())
    timed = all(math.isfinite(frame.arrived_s) for *_, frame in kept)
    kept.sort(key=lambda each: (each[3].arrived_s if timed else each[2], each[3].number))
    frames = [frame for *_, frame in kept]
    return frames, sorted(set(paths) - {frame.path for frame in frames})


def write_stack(frames: Sequence[RunFrame], path: Path, layer: str, limits: Limits) -> None:
    """An ImageJ stack. Each image is labelled with its file's name."""
    first = frames[0].scan
    for each in frames:
        if any(
            getattr(each.scan, k) != getattr(first, k) for k in ("rows", "cols", "pixel_size_m")
        ):
            raise InputError(
                f"{each.path} has another size or pixel size than {frames[0].path}, "
                "and a stack has one: name the files of one size"
            )
    options = imagej_options(load_result(frames[0].path, limits), layer)
    options["metadata"] |= {"axes": "TYX", "Labels": [each.path.stem for each in frames]}
    if len(frames) > 1 and first.dwell_s:
        options["metadata"]["finterval"] = float(np.median(np.diff(_starts(frames))))
    images = (layer_image(load_result(each.path, limits), layer) for each in frames)
    shape = len(frames), first.rows, first.cols
    tifffile.imwrite(path, images, shape=shape, dtype=np.float32, **options)


def _starts(frames: Sequence[RunFrame]) -> np.ndarray:
    return frame_starts(*np.array([(f.number, f.length_s, f.arrived_s) for f in frames]).T)


def write_beam(frames: Sequence[RunFrame], path: Path, step_s: float, limits: Limits) -> None:
    """A line for each step in which a pixel gave a signal."""
    for each in frames:
        if not each.scan.dwell_s:
            raise InputError(f"{each.path} has no dwell, so no times: process it with --dwell")
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(_COLUMNS)
        for step, frame, total, errors, lowest, highest, pixels in _steps(frames, step_s, limits):
            # Neighbouring pixels share their errors, so the mean error is a safe bound.
            values = (f"{each:.6g}" for each in (total / pixels, errors / pixels, lowest, highest))
            writer.writerow([f"{(step + 0.5) * step_s:.12g}", int(frame), *values, int(pixels)])


def _steps(frames: Sequence[RunFrame], step_s: float, limits: Limits) -> Iterator[list[float]]:
    joins = (np.minimum, np.minimum, np.add, np.add, np.minimum, np.maximum, np.add)
    unfinished = np.empty((len(joins), 0))  # the last step, which the next frame may go on with
    for frame, start in zip(frames, _starts(frames), strict=True):
        times, value, error = beam_in_time(load_result(frame.path, limits), 1)
        steps = np.floor((start + times + (frame.scan.dwell_s or 0) / 2) / step_s)
        ones = np.ones(len(steps))
        columns = np.array([steps, frame.number * ones, value, error, value, value, ones])
        columns = np.hstack([unfinished, columns[:, np.isfinite(value)]])
        firsts = np.flatnonzero(np.diff(columns[0], prepend=-1))
        table = np.array([join.reduceat(c, firsts) for join, c in zip(joins, columns, strict=True)])
        yield from table[:, :-1].T.tolist()
        unfinished = table[:, -1:]
    yield from unfinished.T.tolist()
