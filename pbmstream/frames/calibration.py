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
from pbmstream.estimators.estimate import Estimate
from pbmstream.estimators.methods import detector_choice, selection
from pbmstream.estimators.methods.interface import FrameCounts, joined_counts
from pbmstream.frames.frame import Frame
from pbmstream.frames.refinement import frame_counts
from pbmstream.frames.settings import Settings
from pbmstream.protocol.scan import Scan

_PIXELS_AT_ONCE = 1 << 20
_METER_ERROR = 0.01  # a picoammeter's, and the cup's own
# Of the correction and of the law's own doubt: what may not carry over to another area.
_TRANSFER_ERROR = 0.15
_PLAUSIBLE_FACTOR = 1.35
_UNUSABLE = (
    misfits.NO_BURSTS,
    misfits.NO_SIGNAL,
    misfits.SATURATED,
    misfits.DENSE_COUNTS,
    misfits.UNEVEN_DWELL,
    f"{misfits.POOR_FIT}: every count",
)


class Calibrated(NamedTuple):
    profile: Profile
    dose_read: float  # before the correction
    wander: float  # the relative error with which the scan's mean dose stands for the beam's


def calibrate(
    frames: Iterable[Frame], dose: float, dark: tuple[float, float] | None = None
) -> Calibrated:
    """`dose` is the true mean. `dark` is `dark_counts` of a blanked scan, at this scan's dwell."""
    groups = _in_groups(frames)
    scan, first = next(groups)
    learned = _learn(first, dark)
    detector = replace(learned.detector, origin="profile")
    route = Settings().calibration(scan)  # a digitiser's own correction applies to every scan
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
    scale_std = min(math.hypot(_METER_ERROR, wander, readings_error / area, transfer), 1.0)
    return Calibrated(
        Profile(detector, factor, scale_std, scan.subacquisitions, scan.dwell_s), read, wander
    )


def dark_counts(frames: Iterable[Frame], lit_scan: Scan) -> tuple[float, float]:
    """A blanked scan's counts per pixel of `lit_scan`, and their error."""
    total = pixels = 0
    for scan, counts in _in_groups(frames):  # noqa: B007 - every group has the same dwell
        if burst_moments(counts.histograms):
            raise InputError("its counts come in bursts, so the beam was not blanked")
        total, pixels = (
            total + int(counts.histograms.totals.sum()),
            pixels + counts.histograms.pixels,
        )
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
    for warning in estimate.warnings:
        if warning.startswith(_UNUSABLE):
            raise InputError(
                "it can't serve for a calibration, which needs clean counts from a specimen that "
                f"fills the frame. It shows {warning.partition('. ')[0].rstrip('.')}"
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
