"""From a result to its entry in the logbook."""

import hashlib
import math
import os
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from pbmstream.protocol.scan import reorder_rows
from pbmstream.results.delivery import lit_mask
from pbmstream.results.result import FrameResult, as_scanned
from pbmstream.results.summary import (
    Assessment,
    assess,
    beam_kind_in_words,
    detector_in_words,
    means_by_row,
    pixel_times,
)
from pbmstream.results.tally import FieldOfView
from pbmstream.results.thinning import thinning_factor
from pbmstream.storage.logbook.database import BEAM_STEPS_S
from pbmstream.storage.logbook.entry import MASK, OLD_DOSE, SEGMENTS, Entry
from pbmstream.storage.results import load_result

_MAP_SIDE = 256
_HUM_HARMONICS = 4  # as many lines as the beam's model may have
_HUM_SAMPLES = 16384  # pixels, to which they are fitted
_LARGEST_INTEGER = 2**63 - 1  # SQLite's
_SUMMARY = (
    "mean_dose", "mean_dose_std", "mean_current_pa", "mean_current_std_pa", "variation",
    "steady_within", "drift", "total_particles", "total_particles_low", "total_particles_high",
)  # fmt: skip


def read_entry(out: Path, path: Path) -> Entry:
    result = load_result(path)
    return make_entry(result, assess(result), out, path)


def make_entry(result: FrameResult, assessment: Assessment, out: Path, path: Path) -> Entry:
    scan, status, (lit, tally, summary) = result.scan, path.stat(), assessment
    integrated = result.is_integrated or path.name.startswith("integrated-")
    arrived = np.flatnonzero(result.valid.any(axis=1))
    row_dwells = scan.cols + scan.flyback_pixels
    start_s, end_s = _seconds(result.started), _seconds(result.ended)
    if start_s is None or end_s is None:  # the file was written when the frame was complete
        end_s = status.st_mtime
        start_s = end_s - len(arrived) * row_dwells * (scan.dwell_s or 0)
    columns = {name: summary[name] for name in _SUMMARY} | tally._asdict()
    columns |= {
        "path": os.fsencode(path.relative_to(out).as_posix()),
        "bytes": status.st_size,
        "modified_ns": status.st_mtime_ns,
        "frame": min(result.frame, _LARGEST_INTEGER),
        "frames": result.frames,
        "integrated": integrated,
        "digest": _digest(result),
        "started": result.started,
        "ended": result.ended,
        "source": result.source,
        "start_s": start_s,
        "end_s": end_s,
        "dwells": scan.rows * row_dwells,
        "dwell_s": scan.dwell_s,
        "missing_rows": result.missing_rows,
        "warnings": "; ".join(dict.fromkeys(each.kind[:40] for each in result.findings)),
        "segments": None,
        "made_by": MASK if result.exposed is not None or (lit == result.valid).all() else OLD_DOSE,
        "beam_kind": result.beam.kind,
        "beam_words": beam_kind_in_words(result),
    }
    binning, bins = thinning_factor(scan.rows, scan.cols, _MAP_SIDE), list[tuple[Any, ...]]()
    dose_map = np.zeros((-(-scan.rows // binning), -(-scan.cols // binning)), np.float32)
    if tally.lit_pixels and not integrated:
        bins, of_segments = _beam_by_line(result, lit, start_s, end_s)
        columns |= of_segments
        dose_map = _binned(result.dose if lit.all() else np.where(lit, result.dose, 0), binning)
    if scan.no_scan:
        binning, dose_map = 1, np.full((1, 1), tally.particles, np.float32)
    view = FieldOfView.of(scan)
    detector = detector_in_words(result) if result.measured else ""
    return Entry(result.stream, view, tally, detector, columns, bins, binning, dose_map)


def _beam_by_line(
    result: FrameResult, lit: np.ndarray, start_s: float, end_s: float
) -> tuple[list[tuple[Any, ...]], dict[str, bytes]]:
    """The beam's bins in time, and the columns that describe the frame's segments."""
    repeats = 1
    if result.line_doses is not None:
        repeats, lit = result.line_order.repeats, lit_mask(result := as_scanned(result))
    scan, arrived = result.scan, np.flatnonzero(result.valid.any(axis=1))
    rows, means, pixels = means_by_row(result.dose, lit)
    errors = means_by_row(result.dose_std, lit)[1]
    times = np.interp(rows, arrived[[0, -1]], (start_s, end_s))
    scale, in_pa = scan.picoamps_per_dose or 1.0, scan.dwell_s is not None
    lowest = result.dose.min(axis=1, where=lit, initial=math.inf)[rows]
    highest = result.dose.max(axis=1, where=lit, initial=0)[rows]
    bins = _bins(times, pixels, scale * np.array([means, errors, lowest, highest]), in_pa)
    extremes = _extremes(rows * SEGMENTS // scan.rows, repeats * lowest, repeats * highest)
    if result.beam.kind == "hum":
        rows, means, pixels = _without_hum(result, lit)
    segments = _segments(rows, pixels, repeats * means, scan.rows)
    return bins, {"extremes": extremes, "segments": segments}


def _seconds(timestamp: str) -> float | None:
    try:
        return datetime.fromisoformat(timestamp).timestamp()
    except (ValueError, OverflowError, OSError):
        return None


def _digest(result: FrameResult) -> bytes:
    """Of the first row with a count: the same for any result of one exposure, whole or partial."""
    first = next((row for row in result.total if (row > 0).any()), result.total[0])
    return hashlib.sha256(np.nan_to_num(first).tobytes()).digest()[:8]


def _bins(
    times: np.ndarray, pixels: np.ndarray, by_row: np.ndarray, in_pa: bool
) -> list[tuple[Any, ...]]:
    values, errors, lowest, highest = by_row
    weighted = np.stack([np.ones_like(times), times, values, errors], axis=1) * pixels[:, None]
    bins = []
    for level, step_s in enumerate(BEAM_STEPS_S):
        numbers = np.floor(times / step_s).astype(np.int64)
        starts = np.flatnonzero(np.diff(numbers, prepend=numbers[0] - 1))
        sums = np.add.reduceat(weighted, starts)
        extremes = (np.minimum.reduceat(lowest, starts), np.maximum.reduceat(highest, starts))
        table = np.column_stack([sums, *extremes]).tolist()
        bins += [
            (level, number, in_pa, *row)
            for number, row in zip(numbers[starts].tolist(), table, strict=True)
        ]
    return bins


def _extremes(parts: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> bytes:
    """The lowest dose in each segment, and then the highest."""
    extremes = np.full((2, SEGMENTS), math.nan, "<f4")
    np.fmin.at(extremes[0], parts, lowest)
    np.fmax.at(extremes[1], parts, highest)
    return extremes.tobytes()


def _without_hum(result: FrameResult, lit: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A sample's rows, doses and weights. Means over segments would alias a hum to a ripple."""
    places = np.flatnonzero(lit)
    places = places[:: max(len(places) // _HUM_SAMPLES, 1) | 1]
    times = reorder_rows(result.scan, pixel_times(result.scan)).ravel()[places]
    phases = (
        np.outer(times, np.arange(1, _HUM_HARMONICS + 1)) * 2 * np.pi * result.beam.hum_frequency
    )
    waves, dose = np.hstack([np.cos(phases), np.sin(phases)]), result.dose.ravel()[places]
    sizes = np.linalg.lstsq(np.column_stack([waves, np.ones(len(dose))]), dose, rcond=None)[0]
    return places // result.scan.cols, dose - waves @ sizes[:-1], np.ones(len(dose))


def _segments(rows: np.ndarray, pixels: np.ndarray, means: np.ndarray, all_rows: int) -> bytes:
    parts = rows * SEGMENTS // all_rows
    members = np.bincount(parts, pixels, SEGMENTS)
    sums = np.bincount(parts, pixels * means, SEGMENTS)
    return (sums / np.where(members > 0, members, math.nan)).astype("<f4").tobytes()


def _binned(image: np.ndarray, binning: int) -> np.ndarray:
    """Block means, for an image with no NaN. Blocks at the far edges may be smaller."""
    for _axis in range(2):
        sums = image[::binning].astype(np.float32)
        members = np.ones((len(sums), 1), np.float32)
        for offset in range(1, binning):
            part = image[offset::binning]
            sums[: len(part)] += part
            members[: len(part)] += 1
        image = (sums / members).T
    return np.ascontiguousarray(image)
