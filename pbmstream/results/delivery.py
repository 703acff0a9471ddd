"""How many particles a frame delivered. Vacuum and a blanked beam look alike, so it is a range."""

import functools
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pbmstream.estimators.dose.exposure import find_exposure, hit_threshold, most_dark_counts
from pbmstream.findings import MISSING_ROWS, NO_SIGNAL
from pbmstream.results.result import FrameResult
from pbmstream.results.tally import Z95, Tally

# What no averaging removes from the mean dose, measured on simulated ideal counts. It is the
# least that `scale_std` is taken to be, which earlier results lack.
_RESIDUAL_BIAS = {"adaptive": 0.004, "sequential": 0.03}
# With few bursts per pixel, neighbours are taken to share a yield, which adds a bias of its own.
_FEW_BURSTS, _POOLED_BIAS = (0, 10), (0.012, 0.005)
_CONTRAST_MARGIN = 1.5  # on the variance at the mean yield: dim parts of a specimen tell less
# Relative, of the dose that one pixel's noise gives, at 2 µs and ion yields. It doesn't fall with
# the current, as that of counts does.
_NOISE_READING_VARIANCE = 0.2
_LOWEST_YIELD, _HIGHEST_YIELD = 0.01, 30.0


def with_mask(result: FrameResult, totals: np.ndarray | None = None) -> FrameResult:
    """Find `exposed` for a result that lacks it: an earlier release's, or a sum of frames.

    `totals` replace its own, which in the analogue readout hold noise and afterglow too.
    """
    if result.exposed is not None:
        return result
    known, most = result.detector.dark_counts, most_dark_counts(result.detector)
    dose = result.dose if result.measured else np.full_like(result.dose, np.nan)
    totals = result.total if totals is None else totals
    found = find_exposure(totals, dose, known * result.frames, most * result.frames)
    return replace(result, exposed=found.exposed, unsure_share=found.unsure_share)


def lit_mask(result: FrameResult) -> np.ndarray:
    """Which valid pixels had the beam, as the image is seen."""
    return result.valid & with_mask(result).exposed


def where_exposed(result: FrameResult, image: np.ndarray) -> np.ndarray:
    """For a picture of the dose, which must not paint what was blanked."""
    lit = lit_mask(result)
    return image if lit.all() else np.where(lit, image, np.float32(np.nan))


def lit_tally(
    particles: float, pixels: float, counts: float, method: str, scale_std: float
) -> Tally:
    """The tally of `pixels` that gave a signal, from their summed dose and summed counts.

    The variance is the Cramér–Rao bound with the yield η unknown: with ρ = 1 − e^−η the share of
    particles that are seen, and s² the variance of a seen burst, it is (1 + (η·e^−η/ρ)²/s²)/ρ
    per particle.
    """
    if not particles > 0:
        return Tally()
    eta = min(max(counts / particles, _LOWEST_YIELD), _HIGHEST_YIELD)
    seen = -math.expm1(-eta)
    burst_variance = eta / seen * (1 + eta - eta / seen)
    per_particle = (1 + (eta * (1 - seen) / seen) ** 2 / burst_variance) / seen
    pooled = float(np.interp(particles * seen / pixels, _FEW_BURSTS, _POOLED_BIAS, right=0.0))
    common = max(math.hypot(_RESIDUAL_BIAS.get(method, 0.0), pooled), scale_std)
    return Tally(particles, _CONTRAST_MARGIN * per_particle * particles, common * particles, pixels)


def unseen_margin(variation: float, scale_std: float) -> float:
    """The most that the beam is taken to exceed its estimate by, where no count shows it."""
    return 1 + Z95 * math.hypot(variation if math.isfinite(variation) else 0.0, scale_std)


def frame_tally(result: FrameResult, region: np.ndarray | None = None) -> Tally:
    """Of the frame, or of the pixels that `region` marks.

    Flagged pixels in a row that arrived were scanned, and count at the mean dose.
    """
    result = with_mask(result)
    lit, inside = lit_mask(result), np.ones_like(result.valid) if region is None else region
    scanned = int(np.count_nonzero(inside[: result.scanned_rows])) * result.frames
    if not (result.measured and lit.any()):
        return Tally(unknown_pixels=scanned)
    if result.frames_tally is not None and region is None:
        if result.scan.no_scan:  # its tally counts the pixels that each of its own stands for
            return result.frames_tally
        return result.frames_tally._replace(lit_pixels=int(np.count_nonzero(lit)))
    margin = unseen_margin(result.beam.variation, result.scale_std)
    unsure_share, chosen = result.unsure_share, lit & inside
    if not (lit_pixels := int(np.count_nonzero(chosen))):
        return Tally(doubtful=scanned * result.beam.mean * margin)
    arrived = np.count_nonzero(inside[result.valid.any(axis=1)])
    flagged = float(arrived / np.count_nonzero(result.valid & inside))
    dose, total = (a if chosen.all() else a[chosen] for a in (result.dose, result.total))
    particles, counts = float(dose.sum(dtype=np.float64)), float(total.sum(dtype=np.float64))
    if region is not None and (unsure_share or not np.array_equal(lit, result.valid)):
        # A pattern's exposed pixels that missed are known by their number, and not by their places.
        unsure_share = float(np.mean(total <= hit_threshold(result.detector.dark_counts)))
    tally = lit_tally(
        particles * flagged, lit_pixels * flagged, counts * flagged, result.method, result.scale_std
    )
    if result.readout == "analogue":
        of_noise = _NOISE_READING_VARIANCE * tally.particles**2 / tally.lit_pixels
        tally = tally._replace(variance=tally.variance + of_noise)
    covered = (
        float(np.sum(frames_per_pixel(result), where=chosen)) if result.frames > 1 else lit_pixels
    )
    unseen = max(scanned - covered * flagged, 0.0)
    hidden = _hidden_silence(result) * tally.particles / Z95
    return tally._replace(
        common_std=tally.common_std + hidden,
        doubtful=float(unseen * particles / covered * margin),
        unsure=unsure_share * tally.particles,
        lit_frames=1.0,
    )


def _hidden_silence(result: FrameResult) -> float:
    """An earlier release's integrated result says only in a warning that a frame was blanked."""
    shares = [each.values.get("share", 0.0) for each in result.findings if each.kind == NO_SIGNAL]
    return max(shares, default=0.0) if result.frames > 1 else 0.0


def summed_tally(results: Iterable[FrameResult]) -> Tally:
    """What the frames delivered together, for an integrated result's `frames_tally`."""
    return functools.reduce(Tally.plus, map(frame_tally, results))


def frames_per_pixel(result: FrameResult) -> np.ndarray:
    """How many frames' doses each pixel holds, and 1 where it holds none."""
    if result.frames_per_pixel is not None:
        return np.maximum(result.frames_per_pixel, 1)
    covered = np.full((result.scan.rows, 1), result.frames)
    partial = any(each.kind == MISSING_ROWS for each in result.findings)
    if result.frames > 1 and partial and result.beam.mean > 0:
        # An earlier release did not store it. A row that lacks a frame lacks that frame's dose.
        sums = np.sum(result.dose, axis=1, where=result.valid, keepdims=True)
        means = sums / np.maximum(result.valid.sum(axis=1, keepdims=True), 1)
        covered = np.clip(np.rint(means / result.beam.mean), 1, result.frames).astype(int)
    return np.broadcast_to(covered, result.valid.shape)


def dose_per_frame(result: FrameResult) -> tuple[np.ndarray, np.ndarray]:
    """The beam itself, and its error: an integrated result's dose is a sum over frames."""
    if result.frames == 1:
        return result.dose, result.dose_std
    covered = frames_per_pixel(result).astype(np.float32)
    return result.dose / covered, result.dose_std / covered
