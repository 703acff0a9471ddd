"""Why analogue rows give no dose, or one that needs care. Each finding says what to do."""

from collections.abc import Iterator

import numpy as np

from pbmstream.estimators.analogue.bands import BANDS, FEWEST_BOXES, MEAN, PixelNoise
from pbmstream.estimators.analogue.boxes import Boxes
from pbmstream.estimators.analogue.gain_choice import ROUGH_ERROR
from pbmstream.estimators.analogue.scale import Scale
from pbmstream.estimators.analogue.separation import NoiseFrame, Separation
from pbmstream.findings import DETECTOR_MISMATCH, NO_BURSTS, NO_SIGNAL, Finding, warning
from pbmstream.number_text import duration

_SIGNAL_SIGMAS = 3.5  # of a blanked pixel's mean
_MOST_BELOW = 0.02  # the share of pixels that may lie clearly below the blanked level
_ROUGH_YIELD = 0.25  # a larger relative error puts its 95% interval beyond a half either way
_MISMATCHED_TILT = 0.08
# Particles a second, 12 pA. A grain of 10% at 80 ns would take a reading above this out of its
# interval, and a faster beam's noise is smaller still beside the grain.
_GRAIN_RATE = 7.5e7


def blanked_std(boxes: Boxes, n: int) -> float:
    """Of the mean of `n` blanked boxes, in volts."""
    lags = np.array(boxes.dark_noise[:n] or [0.0])
    variance = (2 * lags @ (1 - np.arange(len(lags)) / n) - lags[0]) / n
    return float(np.sqrt(max(variance, 0) + boxes.volts_per_step**2 / 12))


def blanked_spread(boxes: Boxes, n: int) -> float:
    """How far a blanked pixel's mean may lie from 0, in volts."""
    return _SIGNAL_SIGMAS * blanked_std(boxes, n)


def lit_signal(noise: PixelNoise, spread: float) -> np.ndarray:
    """Each pixel's mean, or 0 where it can't be told from the blanked level."""
    means = noise.values[:, MEAN].astype(float)
    return np.where(means > spread, means, 0.0)


def obstacle(frame: NoiseFrame) -> Finding | None:
    """What rules a reading out before any is tried."""
    boxes, spread = frame.boxes, blanked_spread(frame.boxes, frame.n)
    means = frame.noise.values[:, MEAN]
    if not boxes.dark_noise:
        return unmeasured(
            "no blanked level",
            "the trace has no stretch with the beam blanked, so the detector's zero is unknown. "
            "Start the digitiser with the beam blanked, or give a blanked trace with --dark. An "
            "AC-coupled detector needs a blanked flyback.",
        )
    if np.mean(means > spread) < 0.002:
        text = "the signal stays at its blanked level: vacuum, a blanked beam or no detector."
        return warning(NO_SIGNAL, text)
    if np.mean(means < -2 * spread) > _MOST_BELOW:
        return unmeasured(
            "moving baseline",
            "the signal goes below its blanked level, so the detector is AC-coupled or its "
            "baseline has moved. Couple it directly, or blank the beam during flyback.",
        )
    if frame.bands.basis.shape[1] < BANDS:
        least_s = (FEWEST_BOXES + boxes.settling) * boxes.duration_s
        return unmeasured(
            "short dwell",
            "a pixel is too short to show this detector's noise apart from the specimen. Use a "
            f"dwell of {duration(2 * least_s)} or more.",
        )
    return None


def unmeasured(cause: str, text: str) -> Finding:
    return warning(NO_BURSTS, f"{text} The dose was not measured, and eta is the signal.", cause)


FLAT = unmeasured(
    "flat specimen",
    "the specimen shows too little contrast, or too low a yield, to tell the particles' noise from "
    "the electrons'. Scan more pixels of an area with more contrast, or use a profile that "
    "`pbmstream calibrate` made at this gain, and from samples in this unit.",
)


def check_dim_areas(errors: np.ndarray) -> Iterator[Finding]:
    if (worst := float(errors.max())) > ROUGH_ERROR:
        yield warning(
            "dim areas",
            "some stretches of the scan are so dim that the current there is known only to "
            f"± {1.96 * worst:.0%}. The beam may seem to change there when it does not. Turn the "
            "scan so that each line crosses a bright area, or scan more pixels.",
            error=worst,
        )


def check_reading(
    frame: NoiseFrame, found: Separation, scale: Scale, by_profile: bool, has_profile: bool
) -> Iterator[Finding]:
    assert found.fit is not None
    if not found.converged:
        yield warning(
            "no convergence",
            "the dose was still moving in the last round, so the noise may not be a detector's "
            "shot noise alone. Don't trust the error bars.",
        )
    if by_profile:
        yield warning(
            "assumed gain",
            "the specimen shows too little contrast to measure the detector's gain, so the dose "
            "rests on the profile's. It is wrong if the gain has been changed since.",
        )
    elif found.fit.error > ROUGH_ERROR:
        yield warning(
            "rough reading",
            f"this frame's own noise fixes the current only to ± {1.96 * found.fit.error:.0%}. "
            "Scan more pixels, a longer dwell, or an area with more contrast or a higher yield.",
            error=found.fit.error,
        )
    if found.fit.yield_error > _ROUGH_YIELD:
        yield warning(
            "rough yield",
            "the noise hardly shows the size of one electron, so the yield is only a rough figure. "
            "The whole image may be several times too high or too low, though its contrast holds. "
            "Use more current or a larger frame.",
            error=found.fit.yield_error,
        )
    if scale.tail:
        yield warning(
            "long tail",
            "each pixel's signal lingers in the next ones, as when the detector's pulses have a "
            "slow tail or an afterglow. The current then reads high, and its error bar is widened "
            "to match. Calibrate at this dwell, which allows for the tail.",
            share=scale.tail,
        )
    rate = found.mean / (frame.n * frame.boxes.duration_s)
    if abs(scale.tilt) > _MISMATCHED_TILT:
        yield warning(
            DETECTOR_MISMATCH,
            f"the slow part of the noise differs by {scale.tilt:+.0%} from the profile's. Either "
            "the beam moves over grain finer than a pixel, which makes the current read low, or "
            "the amplifier's bandwidth has changed. Defocus slightly, or calibrate again.",
            tilt=scale.tilt,
        )
    elif not (has_profile or frame.boxes.stepped) and rate > _GRAIN_RATE:
        yield warning(
            "moving beam",
            "the beam was not seen to rest in each pixel. Any grain finer than a pixel then passes "
            "for noise, and the current reads low, by more than its error bar. Use a stepped scan, "
            "or a profile from a smooth or defocused area, against which grain shows.",
        )
