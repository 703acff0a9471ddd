"""A detector profile, from a scan at a known dose and perhaps a blanked one."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.beam_models.model import BeamHints
from pbmstream.estimators.counts.bursts import burst_moments
from pbmstream.estimators.detector.calibration import IDEAL, Calibration, Profile
from pbmstream.estimators.detector.learning import Learned
from pbmstream.estimators.diagnostics import misfits
from pbmstream.estimators.dose.exposure import find_exposure, most_dark_counts
from pbmstream.estimators.estimate import Estimate
from pbmstream.estimators.methods import detector_choice, selection
from pbmstream.estimators.methods.interface import FrameCounts, joined_counts
from pbmstream.findings import DENSE_COUNTS, NO_BURSTS, NO_SIGNAL, SATURATED, UNEVEN_DWELL
from pbmstream.frames.frame import Frame
from pbmstream.frames.refinement import frame_counts
from pbmstream.protocol.scan import Scan

_PIXELS_AT_ONCE = 1 << 20
METER_ERROR = 0.01  # a picoammeter's, and the cup's own
# The share of the correction, and of the law's own error, that may not hold on another area.
_TRANSFER_ERROR = 0.15
_PLAUSIBLE_FACTOR = 1.35
_UNUSABLE = (NO_BURSTS, NO_SIGNAL, SATURATED, DENSE_COUNTS, UNEVEN_DWELL)


class Calibrated(NamedTuple):
    profile: Profile
    dose_read: float  # before the correction
    wander: float  # the relative error with which the scan's mean dose stands for the beam's
    read_std: float  # the relative error of `dose_read`, with that wander


def calibrate(
    frames: Iterable[Frame], dose: float, dark: tuple[float, float] | None = None
) -> Calibrated:
    """`dose` is the true mean. `dark` is `dark_counts` of a blanked scan, at this scan's dwell."""
    groups = _in_groups(frames)
    scan, first = next(groups)
    learned = _learn(first, dark)
    detector = replace(learned.detector, origin="profile")
    route = scan.conversion  # a digitiser's own correction applies to every scan
    sums = np.zeros(4)
    for counts in itertools.chain([first], (counts for _, counts in groups)):
        estimate = _usable(counts, Calibration(detector, trusted=True))
        pixels = counts.histograms.pixels
        sums += (
            pixels,
            estimate.dose.sum(),
            pixels * estimate.scale_std,
            (pixels * estimate.mean_std) ** 2,
        )
    area, particles, readings_error, wander_squared = sums.tolist()
    read = float(particles / area * route.dose_factor)
    factor, wander = dose / read, math.sqrt(wander_squared) / particles
    if abs(math.log(factor)) > min(max(math.log(_PLAUSIBLE_FACTOR), 3 * learned.scale_std), 1):
        raise InputError(
            f"its counts give a dose of {read:.3g} per pixel, and {dose:.3g} was stated. "
            "No detector explains that: check the current, its unit and the dwell"
        )
    transfer = _TRANSFER_ERROR * math.hypot(math.log(factor), learned.scale_std)
    scale_std = min(math.hypot(METER_ERROR, wander, readings_error / area, transfer), 1.0)
    return Calibrated(
        Profile(detector, factor, scale_std, scan.subacquisitions, scan.dwell_s),
        read,
        wander,
        math.hypot(learned.scale_std, wander, readings_error / area),
    )


def dark_counts(frames: Iterable[Frame], lit_scan: Scan) -> tuple[float, float]:
    """A blanked scan's counts per pixel of `lit_scan`, and their error."""
    total = pixels = 0
    for scan, counts in _in_groups(frames):  # noqa: B007 - every group has the same dwell
        if burst_moments(counts.histograms):
            raise InputError("its counts come in bursts, so the beam was not blanked")
        total = total + int(counts.histograms.totals.sum())
        pixels = pixels + counts.histograms.pixels
    if scan.dwell_s and lit_scan.dwell_s:
        longer = lit_scan.dwell_s / scan.dwell_s
    elif scan.subacquisitions == lit_scan.subacquisitions:
        longer = 1.0
    else:
        raise InputError(
            "it has another number of sub-acquisitions, so both scans must state a dwell"
        )
    return total * longer / pixels, math.sqrt(total + 1) * longer / pixels


def _learn(counts: FrameCounts, dark: tuple[float, float] | None) -> Learned:
    estimate, moments = _usable(counts, IDEAL), burst_moments(counts.histograms)
    assert moments is not None
    return detector_choice.learn_from(counts, moments, estimate, dark)


def _usable(counts: FrameCounts, calibration: Calibration) -> Estimate:
    estimate = selection.refine("adaptive", counts, BeamHints(), calibration)
    pixels, detector = counts.histograms.pixels, estimate.detector
    shape = (-1, counts.cols if pixels % counts.cols == 0 else pixels)  # some may be flagged
    totals, dose = (each.reshape(shape) for each in (counts.histograms.totals, estimate.dose))
    exposed = find_exposure(totals, dose, detector.dark_counts, most_dark_counts(detector)).exposed
    blank = misfits.check_silence(int(np.count_nonzero(~exposed)), False, pixels)
    for finding in (*estimate.findings, *blank):
        if finding.kind in _UNUSABLE or finding.cause == misfits.SCALED:
            raise InputError(
                "it can't serve for a calibration, which needs clean counts from a specimen that "
                f"fills the frame. It shows {str(finding).partition('. ')[0].rstrip('.')}"
            )
    return estimate


def _in_groups(frames: Iterable[Frame]) -> Iterator[tuple[Scan, FrameCounts]]:
    """Small frames are joined, since one of them alone would teach little."""
    group: list[FrameCounts] = []
    scan = None
    for frame in frames:
        scan = scan or frame.scan
        if (frame.scan.geometry, frame.scan.dwell_s) != (scan.geometry, scan.dwell_s):
            raise InputError("it holds scans of different sizes or dwells: give one scan")
        group.append(frame_counts(frame)[0])
        if sum(each.histograms.pixels for each in group) >= _PIXELS_AT_ONCE:
            yield scan, joined_counts(group)
            group = []
    if scan is None:
        raise InputError("it holds no whole line")
    if group:
        yield scan, joined_counts(group)
