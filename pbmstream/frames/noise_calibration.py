"""A profile for the analogue readout, from a scan at a known dose."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.analogue import diagnostics
from pbmstream.estimators.analogue.afterglow import tail_share
from pbmstream.estimators.analogue.bands import PixelNoise
from pbmstream.estimators.analogue.gain_choice import separate
from pbmstream.estimators.analogue.law_fit import LawFit
from pbmstream.estimators.analogue.scale import BURST_ERROR
from pbmstream.estimators.analogue.separation import NoiseFrame, Separation
from pbmstream.estimators.beam_models.model import BeamHints
from pbmstream.estimators.detector.calibration import NoiseProfile, Profile
from pbmstream.frames.calibration import METER_ERROR, Calibrated
from pbmstream.frames.frame import Frame
from pbmstream.frames.refinement import frame_noise

_MOST_PIXELS = 1 << 21  # more would add memory, and nothing that the meter's error leaves in view
_MOST_ERROR = 0.08  # of the reading that is calibrated
_PLAUSIBLE_FACTORS = (0.6, 1.8)  # a tail too slight to see; bursts with b up to about 0.7
_OF_THE_SURVEY = ("blanked_volts", "echo_height", "echo_delay_s")
_FAULTS = ("clipped", "baseline", "rescale")  # causes of the converter's findings


class Checked(NamedTuple):
    """A second scan at a known dose, read with a profile."""

    ratio: float  # the dose that it reads, over the stated one
    error: float  # of that ratio


def calibrate_noise(frames: Iterable[Frame], dose: float) -> Calibrated:
    """`dose` is the true mean."""
    first = next(frames := iter(frames))
    surveyed = map(first.scan.conversion.thresholds.get, _OF_THE_SURVEY)
    frame, route = _joined(itertools.chain([first], frames))
    shape = _usable(Separation(frame, BeamHints())).shape
    # Read again as later scans will be, so that whatever the shape misses is in the factor.
    found = Separation(frame, BeamHints(), shape)
    fit, read = _usable(found), route * float(found.per_pixel(found.dose).mean())
    least = _PLAUSIBLE_FACTORS[0] * (1 - tail_share(frame, found)) ** 2
    if not least < dose / read < _PLAUSIBLE_FACTORS[1]:
        raise InputError(
            f"its noise gives a dose of {read:.3g} per pixel, and {dose:.3g} was stated. No "
            "detector explains that: check the current, its unit and the sample rate. If the beam "
            "moves during a pixel, use a smooth or defocused area"
        )
    box_s, wander = frame.boxes.duration_s, math.sqrt(found.mean_variance) / found.mean
    electron = fit.law.electron_volts * frame.n * box_s
    scale_std = math.hypot(METER_ERROR, wander, fit.error)
    noise = NoiseProfile(box_s, fit.shape, electron, dose / read, scale_std, *surveyed)
    return Calibrated(
        Profile.of_noise(noise), read, wander, math.hypot(BURST_ERROR, wander, fit.error)
    )


def check_noise_profile(frames: Iterable[Frame], dose: float, noise: NoiseProfile) -> Checked:
    frame, route = _joined(frames)
    if obstacle := Profile.of_noise(noise).noise_obstacle(frame.boxes.duration_s):
        raise InputError(obstacle)
    found = separate(frame, BeamHints(), noise)[0]
    own = _usable(found).error, math.sqrt(found.mean_variance) / found.mean
    error = math.hypot(*own, METER_ERROR, noise.scale_std)  # the meter was read a second time
    read = route * noise.dose_factor * float(found.per_pixel(found.dose).mean())
    return Checked(read / dose, error)


def _usable(found: Separation) -> LawFit:
    if found.fit is None or found.fit.error > _MOST_ERROR:
        raise InputError(
            "its noise is too unsure to calibrate on: scan more frames, of a specimen with bright "
            "and dim parts"
        )
    return found.fit


def _joined(frames: Iterable[Frame]) -> tuple[NoiseFrame, float]:
    """As one frame, with the factor that their conversion gives the dose."""
    frames = iter(frames)
    first = next(frames)

    def parts() -> Iterator[NoiseFrame]:
        for frame in itertools.chain([first], frames):
            if (frame.scan.geometry, frame.scan.dwell_s) != (scan.geometry, scan.dwell_s):
                raise InputError("it holds scans of different sizes or dwells: give one scan")
            part = frame_noise(frame)
            # Rows in the wrong place do no harm here, but a fault of the detector's signal does.
            faults = [each for each in frame.scan.conversion.findings if each.cause in _FAULTS]
            for fault in filter(None, [diagnostics.obstacle(part), *faults]):
                raise InputError(f"it can't serve for a calibration. It shows {fault}".rstrip("."))
            yield part

    scan = first.scan
    group = list(itertools.islice(parts(), -(-_MOST_PIXELS // scan.pixels)))
    values = np.concatenate([each.noise.values for each in group])
    steps, mirrored = (np.concatenate(each) for each in list(zip(*group, strict=True))[1:3])
    joined = group[-1]._replace(noise=PixelNoise(values), steps=steps, mirrored=mirrored)
    return joined, scan.conversion.dose_factor
