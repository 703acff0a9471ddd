"""A frame's beam in a few numbers, and as a trace in time."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pbmstream.frames.result import Result
from pbmstream.protocol.publications import number
from pbmstream.protocol.scan import Scan, reorder_rows

_SPREAD_SAMPLE = 32768  # pixels, in whole columns


def summarise(result: Result) -> dict[str, float | None]:
    """The beam's mean, spread, correlation time, drift and delivered dose; None where unknown.

    Only the rows that arrived count. `drift` is the change from the first of them to the last
    along a fitted straight line, as a fraction of the mean. `variation` is this frame's own: a
    slow beam's model has a wider one.
    """
    scan, beam = result.scan, result.beam
    rows = np.flatnonzero(result.valid[:, 0])
    row_means = result.dose.mean(axis=1, dtype=np.float64)[rows]
    mean = float(row_means.mean())
    if len(rows) > 1:
        drift = _rise(rows, row_means)
    else:
        drift = _rise(np.arange(scan.cols), reorder_rows(scan, result.dose)[rows[0]])
    summary = {
        "mean_dose": mean,
        "mean_current_pa": mean / result.frames * (scan.picoamps_per_dose or math.nan),
        "variation": _spread(result, rows, mean) if result.frames == 1 else beam.variation,
        "correlation": beam.correlation,
        "correlation_pixels": beam.correlation_pixels,
        "correlation_time_s": beam.correlation_pixels * (scan.dwell_s or math.nan),
        "drift": drift / mean,
        "total_particles": mean * len(rows) * scan.cols,
        "particles_per_m2": mean / (scan.pixel_size_m or math.nan) ** 2,
    }
    return {name: number(value) if result.measured else None for name, value in summary.items()}


def _spread(result: Result, rows: np.ndarray, mean: float) -> float:
    """The estimate's spread, and what its errors may hide, up to the model's."""
    every = max(1, result.dose.size // _SPREAD_SAMPLE)
    dose, error = (array[:, ::every][rows] for array in (result.dose, result.dose_std))
    own = math.sqrt(dose.var(dtype=np.float64) + np.square(error).mean(dtype=np.float64)) / mean
    return min(own, result.beam.variation)


def _rise(position: np.ndarray, value: np.ndarray) -> float:
    if len(position) < 2:
        return math.nan
    centred = position - position.mean()
    slope = (centred * value).sum() / (centred * centred).sum()
    return float(slope * (position[-1] - position[0]))


def pixel_times(scan: Scan) -> np.ndarray:
    """Dwells from the frame's start to each pixel, (rows, cols) in acquisition order."""
    return np.arange(scan.rows)[:, None] * (scan.cols + scan.flyback_pixels) + np.arange(scan.cols)


def dose_trace(result: Result, most_points: int) -> tuple[np.ndarray, float]:
    """The dose at even steps in time, bridged over gaps, and that step in dwells."""
    scan = result.scan
    times = pixel_times(scan).ravel()
    dose = reorder_rows(scan, result.dose).ravel()
    step = max(1, math.ceil((times[-1] + 1) / most_points))
    known = np.isfinite(dose)
    bins = (times[known] / step).astype(np.intp)
    members = np.bincount(bins)
    filled = np.flatnonzero(members)
    if len(filled) == 0:
        return np.empty(0, np.float32), step
    means = np.bincount(bins, dose[known])[filled] / members[filled]
    return np.interp(np.arange(filled[0], len(members)), filled, means).astype(np.float32), step


def describe_beam(summary: Mapping[str, float | None]) -> str:
    """A summary in words."""
    if (mean := summary["mean_dose"]) is None:
        return "the dose was not measured"
    pixels, seconds = summary["correlation_pixels"], summary["correlation_time_s"]
    memory = "correlation time {:.3g} s" if seconds else "correlation over {:.0f} pixels"
    if (pixels or 0) * mean > (summary["total_particles"] or math.inf):
        memory = "correlation longer than the frame"
    phrases = (
        (mean, "mean dose {:.4g}"),
        (summary["mean_current_pa"], "current {:.4g} pA"),
        (summary["variation"], "spread {:.1%}"),
        (seconds or pixels, memory),
        (summary["drift"], "drift {:+.1%}"),
        (summary["total_particles"], "{:.4g} particles"),
        ((area := summary["particles_per_m2"]) and area / 1e4, "{:.4g} per cm²"),
    )
    return ", ".join(text.format(value) for value, text in phrases if value is not None)


def result_facts(result: Result) -> dict[str, Any]:
    """All that a result says besides its arrays."""
    return {
        "stream": result.stream,
        "frame": result.frame,
        "frames": result.frames,
        "method": result.method,
        "measured": result.measured,
        "missing_rows": int((~result.valid[:, 0]).sum()),
        "warnings": result.warnings,
        "beam": summarise(result),
        "scan": result.scan.to_dict(),
    }
