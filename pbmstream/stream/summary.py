"""A frame's beam in a few numbers, and as a trace in time."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pbmstream.stream.result import Result
from pbmstream.stream.scan import Scan, reorder_rows


def summarise(result: Result) -> dict[str, float | None]:
    """The beam's mean, spread, correlation time, drift and delivered dose; None where unknown.

    Only the rows that arrived count. `drift` is the change from the first of them to the last
    along a fitted straight line, as a fraction of the mean.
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
        "variation": beam.variation,
        "correlation": beam.correlation,
        "correlation_pixels": beam.correlation_pixels,
        "correlation_time_s": beam.correlation_pixels * (scan.dwell_s or math.nan),
        "drift": drift / mean,
        "total_particles": mean * len(rows) * scan.cols,
        "particles_per_m2": mean / (scan.pixel_size_m or math.nan) ** 2,
    }
    return {name: value if math.isfinite(value) else None for name, value in summary.items()}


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
    phrases = (
        ("mean_dose", "mean dose {:.4g}"),
        ("mean_current_pa", "current {:.4g} pA"),
        ("variation", "spread {:.1%}"),
        ("correlation_time_s", "correlation time {:.3g} s")
        if summary["correlation_time_s"] is not None
        else ("correlation_pixels", "correlation over {:.0f} pixels"),
        ("drift", "drift {:+.1%}"),
        ("total_particles", "{:.4g} particles"),
        ("particles_per_m2", "{:.4g} per m²"),
    )
    known = [text.format(summary[name]) for name, text in phrases if summary[name] is not None]
    return ", ".join(known) or "the dose is unknown"


def result_facts(result: Result) -> dict[str, Any]:
    """All that a result says besides its arrays."""
    return {
        "stream": result.stream,
        "frame": result.frame,
        "frames": result.frames,
        "method": result.method,
        "missing_rows": int((~result.valid[:, 0]).sum()),
        "warnings": result.warnings,
        "beam": summarise(result),
        "scan": result.scan.to_dict(),
    }
