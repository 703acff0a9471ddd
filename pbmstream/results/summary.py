"""A frame's beam in a few numbers, and as a trace in time."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from pbmstream.estimators.laws.detector import describe_detector
from pbmstream.number_text import digits, duration, prefixed, short, with_error, with_range
from pbmstream.protocol.publications import number
from pbmstream.protocol.scan import Scan, reorder_rows
from pbmstream.results.delivery import dose_per_frame, frame_tally, lit_mask, with_mask
from pbmstream.results.result import FrameResult, as_scanned
from pbmstream.results.tally import Z95, FieldOfView, Tally, particles_per_m2

_SPREAD_SAMPLE = 32768  # pixels
_WIDEST_STEADY = 0.1  # a beam that is known less well than this is not called steady
_FIELDS = (
    "mean_dose", "mean_dose_std", "mean_current_pa", "mean_current_std_pa", "variation",
    "steady_within", "correlation", "correlation_pixels", "correlation_time_s", "drift",
    "total_particles", "total_particles_low", "total_particles_high",
    "particles_per_m2", "particles_per_m2_low", "particles_per_m2_high",
)  # fmt: skip

Summary = dict[str, float | None]


class Assessment(NamedTuple):
    """What the file, the logbook and the `frame` message all need of a result's arrays."""

    lit: np.ndarray  # see `lit_mask`
    tally: Tally
    summary: Summary


def assess(result: FrameResult) -> Assessment:
    result = with_mask(result)
    lit, tally = lit_mask(result), frame_tally(result)
    return Assessment(lit, tally, _summary_of(result, lit, tally))


def summarise(result: FrameResult) -> Summary:
    """The beam's mean, spread, correlation time, drift and delivered dose; None where unknown.

    Only exposed pixels count. `drift` is the change from the first row to the last along a fitted
    straight line, as a fraction of the mean. `variation` is this frame's own: a slow beam's model
    has a wider one. docs/formats.md describes the rest.
    """
    return assess(result).summary


def _summary_of(result: FrameResult, lit: np.ndarray, tally: Tally) -> Summary:
    if not tally.lit_pixels:
        return dict.fromkeys(_FIELDS) | _silent_totals(result, lit, tally)
    scan, beam = result.scan, result.beam
    dose = dose_per_frame(result)[0]
    rows, row_means, members = means_by_row(dose, lit)
    mean = float(np.average(row_means, weights=members))
    if result.line_doses is not None and (lines := as_scanned(result)).valid.any():
        drift = _rise(*means_by_row(lines.dose, lit_mask(lines))[:2]) * result.line_order.repeats
    elif len(rows) > 1:
        drift = _rise(rows, row_means)
    else:
        line = reorder_rows(scan, np.where(lit, dose, np.nan))[rows[0]]
        drift = _rise(np.flatnonzero(np.isfinite(line)), line[np.isfinite(line)])
    summed = mean if result.frames == 1 else float(result.dose[lit].mean(dtype=np.float64))
    error = tally.std / tally.particles
    current = mean * (scan.picoamps_per_dose or math.nan)
    variation, steady_within = beam.variation, math.nan
    if result.frames == 1:
        variation, steady_within = _spread(result, lit, mean)
    view = FieldOfView.of(scan)._replace(rows=int(np.count_nonzero(result.valid.any(axis=1))))
    arrived = tally._replace(doubtful=0.0) if not view.area_m2 else tally
    per_area = particles_per_m2(view, arrived, tally.lit_pixels) or (math.nan,) * 3
    values = (
        summed, summed * error, current, current * error, variation,
        steady_within, beam.correlation, beam.correlation_pixels,
        beam.correlation_pixels * (scan.dwell_s or math.nan), drift / mean,
        *tally.interval(), *per_area,
    )  # fmt: skip
    return {name: number(float(each)) for name, each in zip(_FIELDS, values, strict=True)}


def _silent_totals(result: FrameResult, lit: np.ndarray, tally: Tally) -> Summary:
    """A frame with no signal at all was not seen to deliver anything. Its nominal dose may have."""
    if lit.any():
        return {}
    high = tally.interval(result.scan.nominal_dose or math.nan).high
    return {
        "total_particles": 0.0,
        "total_particles_low": 0.0,
        "total_particles_high": number(high),
    }


def means_by_row(image: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that have a `used` pixel, the mean of those pixels, and their number."""
    if used.all():
        rows, cols = image.shape
        return np.arange(rows), image.mean(axis=1, dtype=np.float64), np.full(rows, cols)
    members = np.count_nonzero(used, axis=1)
    rows = np.flatnonzero(members)
    sums = np.where(used, image, 0).sum(axis=1, dtype=np.float64)
    return rows, sums[rows] / members[rows], members[rows]


def _spread(result: FrameResult, lit: np.ndarray, mean: float) -> tuple[float, float]:
    """The estimate's spread with what its errors may hide, up to the model's.

    Also the band that holds a beam whose changes are lost in those errors, or else NaN. The
    scale's error moves all pixels alike, so it is no part of either.
    """
    every = max(1, int(np.count_nonzero(lit)) // _SPREAD_SAMPLE) | 1
    used = lit.ravel()[::every]
    used = used if used.any() else result.valid.ravel()[::every]
    dose, error = (a.ravel()[::every][used].astype(float) for a in (result.dose, result.dose_std))
    if not len(dose):
        return result.beam.variation, math.nan
    seen = dose.var()
    hidden = max(np.mean(error * error - np.square(result.scale_std * dose)), 0.0)
    own = math.sqrt(seen + hidden) / mean
    steady = seen <= hidden and Z95 * own <= _WIDEST_STEADY
    return min(own, result.beam.variation), Z95 * own if steady else math.nan


def _rise(position: np.ndarray, value: np.ndarray) -> float:
    if len(position) < 2:
        return math.nan
    centred = position - position.mean()
    slope = (centred * value).sum() / (centred * centred).sum()
    return float(slope * (position[-1] - position[0]))


def pixel_times(scan: Scan) -> np.ndarray:
    """Dwells from the frame's start to each pixel, (rows, cols) in acquisition order."""
    return np.arange(scan.rows)[:, None] * (scan.cols + scan.flyback_pixels) + np.arange(scan.cols)


def beam_in_time(result: FrameResult, every: int) -> tuple[np.ndarray, ...]:
    """Time, beam and error at `every` so many pixels, with NaN for the beam where none is lit.

    They are in seconds and pA, or without a dwell time in pixels and particles.
    """
    result = as_scanned(result)
    scan, lit = result.scan, lit_mask(result)
    beam = (reorder_rows(scan, np.where(lit, image, np.nan)) for image in dose_per_frame(result))
    times = pixel_times(scan).ravel()[::every] * (scan.dwell_s or 1.0)
    return times, *(each.ravel()[::every] * (scan.picoamps_per_dose or 1) for each in beam)


def dose_trace(result: FrameResult, most_points: int) -> tuple[np.ndarray, float]:
    """The dose at even steps in time, bridged over gaps, and that step in dwells."""
    lines = as_scanned(result)
    scan, repeats = lines.scan, lines.scan.rows // result.scan.rows
    times = pixel_times(scan).ravel() / repeats
    dose = reorder_rows(scan, dose_per_frame(lines)[0]).ravel() * repeats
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
    """A summary in words. Errors and ranges are 95% intervals."""
    return ", ".join(beam_lines(summary))


def beam_lines(summary: Mapping[str, Any], scan: Scan | None = None) -> list[str]:
    """The beam's mean, its changes, and what it delivered."""
    if summary["mean_dose"] is None:
        return ["the dose was not measured"]

    def mean(name: str, error_name: str) -> str:
        return with_error(summary[name], Z95 * (summary.get(error_name) or 0))

    def total(name: str, unit: str, form: Callable[..., str], scale: float = 1.0) -> str:
        value, low, high = (scale * (summary.get(name + end) or 0) for end in ("", "_low", "_high"))
        return with_range(value, low, high, unit, form)

    means = [f"mean dose {mean('mean_dose', 'mean_dose_std')}"]
    if scan and scan.no_scan and scan.dwell_s:  # its pixel is a whole row of those that were read
        means[0] += f" in {duration(scan.dwell_s)}"
    if summary["mean_current_pa"] is not None:
        means.append(f"current {mean('mean_current_pa', 'mean_current_std_pa')} pA")
    totals = [total("total_particles", "particles", prefixed)]
    if summary["particles_per_m2"] is not None:
        totals.append(total("particles_per_m2", "per cm²", short, 1e-4))
    return [", ".join(phrases) for phrases in (means, describe_changes(summary), totals) if phrases]


def describe_changes(summary: Mapping[str, float | None]) -> list[str]:
    """How the beam changed within the frame. A steady beam has no correlation time to speak of."""
    if within := summary.get("steady_within"):
        return [f"steady, within {within:.1%}"]
    pixels, seconds = summary["correlation_pixels"], summary["correlation_time_s"]
    memory = (
        f"correlation time {prefixed(seconds, 's')}"
        if seconds
        else "correlation over {:.0f} pixels"
    )
    if (pixels or 0) * (summary["mean_dose"] or 0) > (summary["total_particles"] or math.inf):
        memory = "correlation longer than the frame"
    phrases = (
        (summary["variation"], "spread {:.1%}"),
        (seconds or pixels, memory),
        (summary["drift"], "drift {:+.1%}"),
    )
    return [text.format(value) for value, text in phrases if value is not None]


def detector_in_words(result: FrameResult) -> str:
    text = describe_detector(result.detector, result.scan.dwell_s, result.scan.subacquisitions)
    if result.readout == "analogue":
        text = f"analogue readout, with the yield in {result.yield_unit}"
    if result.scale_std and result.measured:
        text += f"; the dose's scale is known to ± {Z95 * result.scale_std:.1%}"
    return text


def beam_kind_in_words(result: FrameResult) -> str:
    """What an engineer would fix, for a beam that does more than wander."""
    model, scan = result.beam, result.scan
    if model.kind == "two-level":
        scale, unit = scan.picoamps_per_dose or 1, "pA" if scan.dwell_s else "particles per pixel"
        rate = model.switch_rate / (scan.dwell_s or 1)
        return (
            f"switches between {digits(model.low_level * scale)} and "
            f"{digits(model.high_level * scale)} {unit}, "
            f"{short(rate)} times per {'second' if scan.dwell_s else 'pixel'}"
        )
    if model.kind == "hum":
        frequency = model.hum_frequency / (scan.dwell_s or 1)
        unit = "Hz" if scan.dwell_s else "cycles per pixel"
        return f"hums at {frequency:.4g} {unit}, with an amplitude of {model.hum_amplitude:.1%}"
    return ""


def describe_result(result: FrameResult) -> list[str]:
    kind, (mean, *others) = beam_kind_in_words(result), beam_lines(summarise(result), result.scan)
    return [
        f"beam: {mean}" + (f"; it {kind}" if kind else ""),
        *(f"      {line}" for line in others),
        f"detector: {detector_in_words(result)}",
    ]


def result_facts(result: FrameResult, assessment: Assessment | None = None) -> dict[str, Any]:
    """All that a result says besides its arrays."""
    _, tally, summary = assessment or assess(result)
    return {
        "stream": result.stream,
        "frame": result.frame,
        "frames": result.frames,
        "integrated": result.is_integrated,
        "started": result.started,
        "ended": result.ended,
        "source": result.source,
        "method": result.method,
        "readout": result.readout,
        "yield_unit": result.yield_unit,
        "measured": result.measured,
        "missing_rows": result.missing_rows,
        "scanned_rows": result.scanned_rows,
        "warnings": result.warnings,
        "findings": [each.to_dict() for each in result.findings],
        "beam": summary,
        "beam_model": {
            name: value if isinstance(value, str) else number(float(value))
            for name, value in asdict(result.beam).items()
        }
        | {"description": beam_kind_in_words(result)},
        "tally": {name: float(value) for name, value in tally._asdict().items()},
        "detector": asdict(result.detector) | {"description": detector_in_words(result)},
        "scale_std": float(result.scale_std),
        "scan": result.scan.to_dict(),
    }
