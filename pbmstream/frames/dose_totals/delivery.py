"""How many particles a frame delivered. Vacuum and a blanked beam look alike, so it is a range."""

import functools
import math
import re
from collections.abc import Iterable

import numpy as np

from pbmstream.estimators.jit import kernel, unsigned
from pbmstream.frames.dose_totals.tally import Z95, Tally
from pbmstream.frames.result import Result
from pbmstream.protocol.scan import reorder_rows

SHORTEST_SILENCE = 16  # pixels
_MISSED_BURSTS = 30  # expected in a stretch, so that chance does not explain it
_DARK_SIGMAS = 4.0
_DARK_CONTRAST = 200.0  # a stretch's signal must stand √this standard deviations above the dark
# What no averaging removes from the mean dose, measured on simulated ideal counts. It is the
# least that `scale_std` is taken to be, which earlier results lack.
_RESIDUAL_BIAS = {"adaptive": 0.004, "sequential": 0.03}
# With few bursts per pixel, neighbours are taken to share a yield, which adds a bias of its own.
_FEW_BURSTS, _POOLED_BIAS = (0, 10), (0.012, 0.005)
_CONTRAST_MARGIN = 1.5  # on the variance at the mean yield: dim parts of a specimen tell less
_LOWEST_YIELD, _HIGHEST_YIELD = 0.01, 30.0


def silence_length(lit_share: float, mean_total: float, dark_counts: float) -> int:
    """The fewest pixels in a row whose silence is no accident, given the share that count."""
    if lit_share <= 0 or mean_total <= dark_counts:
        return SHORTEST_SILENCE
    by_chance = _MISSED_BURSTS / -math.log1p(-min(lit_share, 0.999))
    by_dark = _DARK_CONTRAST * dark_counts / (mean_total - dark_counts) ** 2
    return math.ceil(max(SHORTEST_SILENCE, by_chance, by_dark))


def silent_pixels(totals: np.ndarray, length: int, dark_counts: float) -> np.ndarray:
    """Which pixels, in time order, lie in a stretch of `length` with only dark counts."""
    silent, dark = np.zeros(len(totals), bool), dark_counts * length
    if dark or len(totals) - np.count_nonzero(totals) >= length:
        _mark_silence(totals.astype(float), length, dark + _DARK_SIGMAS * dark**0.5, silent)
    return silent


@kernel
def _mark_silence(totals: np.ndarray, length: int, most: float, silent: np.ndarray) -> None:
    marked, within = 0, 0.0
    for end in range(len(totals)):
        within += totals[unsigned(end)] - (totals[unsigned(end - length)] if end >= length else 0)
        if within <= most and end >= length - 1:
            for pixel in range(max(marked, end + 1 - length), end + 1):
                silent[pixel] = True
            marked = end + 1


def lit_mask(result: Result) -> np.ndarray:
    """Which valid pixels lie outside silent stretches, as the image is seen."""
    valid = reorder_rows(result.scan, result.valid)
    totals = reorder_rows(result.scan, result.total)
    whole = valid.all()
    totals = totals.ravel() if whole else totals[valid]
    if not (counting := np.count_nonzero(totals)):
        return np.zeros_like(valid)
    dark = (result.detector.dark_counts + result.detector.dark_counts_std) * result.frames
    length = silence_length(counting / len(totals), float(totals.mean()), dark)
    silent = silent_pixels(totals, length, dark)
    if not silent.any():
        return result.valid
    lit = np.zeros_like(valid)
    lit[valid] = ~silent
    return reorder_rows(result.scan, lit)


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


def frame_tally(result: Result, lit: np.ndarray) -> Tally:
    """Flagged pixels in a row that arrived were scanned, and count at the mean dose."""
    scan, lit_pixels = result.scan, int(np.count_nonzero(lit))
    if not (result.measured and lit_pixels):
        return Tally(unknown_pixels=scan.pixels * result.frames)
    if result.frames_tally is not None:
        return result.frames_tally._replace(lit_pixels=lit_pixels)
    valid_pixels = np.count_nonzero(result.valid)
    arrived = np.count_nonzero(result.valid.any(axis=1)) * scan.cols
    dose, total = (a if lit.all() else a[lit] for a in (result.dose, result.total))
    particles, counts = float(dose.sum(dtype=np.float64)), float(total.sum(dtype=np.float64))
    flagged = float(arrived / valid_pixels)
    tally = lit_tally(
        particles * flagged, lit_pixels * flagged, counts * flagged, result.method, result.scale_std
    )
    covered = (
        float(np.sum(frames_per_pixel(result), where=lit)) if result.frames > 1 else lit_pixels
    )
    unseen = max(scan.pixels * result.frames - covered * flagged, 0.0)
    margin = unseen_margin(result.beam.variation, result.scale_std)
    hidden = _hidden_silence(result) * tally.particles / Z95
    return tally._replace(
        common_std=tally.common_std + hidden, doubtful=float(unseen * particles / covered * margin)
    )


def _hidden_silence(result: Result) -> float:
    """An earlier release's integrated result says only in a warning that a frame was blanked."""
    found = (re.match(r"no signal: \d+ pixels \(([\d.]+)%", text) for text in result.warnings)
    shares = [float(match[1]) / 100 for match in found if match]
    return max(shares, default=0.0) if result.frames > 1 else 0.0


def summed_tally(results: Iterable[Result]) -> Tally:
    """For `Result.frames_tally`."""
    return functools.reduce(Tally.plus, (frame_tally(each, lit_mask(each)) for each in results))


def frames_per_pixel(result: Result) -> np.ndarray:
    """How many frames' doses each pixel holds, and 1 where it holds none."""
    if result.frames_per_pixel is not None:
        return np.maximum(result.frames_per_pixel, 1)
    covered = np.full((result.scan.rows, 1), result.frames)
    partial = any(warning.startswith("missing rows") for warning in result.warnings)
    if result.frames > 1 and partial and result.beam.mean > 0:
        # An earlier release did not store it. A row that lacks a frame lacks that frame's dose.
        sums = np.sum(result.dose, axis=1, where=result.valid, keepdims=True)
        means = sums / np.maximum(result.valid.sum(axis=1, keepdims=True), 1)
        covered = np.clip(np.rint(means / result.beam.mean), 1, result.frames).astype(int)
    return np.broadcast_to(covered, result.valid.shape)


def dose_per_frame(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The beam itself, and its error: an integrated result's dose is a sum over frames."""
    if result.frames == 1:
        return result.dose, result.dose_std
    covered = frames_per_pixel(result).astype(np.float32)
    return result.dose / covered, result.dose_std / covered
