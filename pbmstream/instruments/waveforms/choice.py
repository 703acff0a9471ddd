"""Which readout suits a stretch of a detector's voltage, and what it needs to know."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.analogue.bands import FEWEST_BOXES
from pbmstream.estimators.detector.calibration import NoiseProfile
from pbmstream.instruments.waveforms.analogue.blanking import (
    Blanking,
    blanking_of,
    find_blanking,
    is_dim_specimen,
)
from pbmstream.instruments.waveforms.analogue.survey import (
    LineSamples,
    SumCalibration,
    overlap,
    survey_analogue,
    usual_box,
)
from pbmstream.instruments.waveforms.counted.calibration import PulseCalibration
from pbmstream.instruments.waveforms.counted.pulse_shape import NoPulses, PulseShape, survey_pulses
from pbmstream.instruments.waveforms.counted.pulses import baseline
from pbmstream.instruments.waveforms.counted.survey import NoPeaks, survey_counted
from pbmstream.instruments.waveforms.counted.trace_check import MOST_OCCUPIED
from pbmstream.instruments.waveforms.lines.mode import PLAIN_SCAN, ScanMode
from pbmstream.instruments.waveforms.lines.timing import LineTiming
from pbmstream.protocol.scan import Scan

READOUTS = ("auto", "counted", "analogue")
# If `overlap` reaches this, the pulses have merged and single ones are not looked for.
_MERGED = 0.6
_ANALOGUE_SAMPLES = 1 << 21  # This many lit samples are wanted, to show a beam's faint steps.
_PEAKS_SAMPLES = 1 << 23  # in which the pulse heights are given the chance to show peaks


class Stated(NamedTuple):
    """What the user says of a waveform. What is None is measured."""

    sample_rate: float
    size: Scan  # the rows, the columns and any dwell
    volts_per_electron: float | None = None
    subacquisitions: int | None = None
    readout: str = "auto"
    dark: np.ndarray | None = None  # the detector's voltage with the beam blanked
    profile: NoiseProfile | None = None  # an analogue trace is read as its calibration was
    mode: ScanMode = PLAIN_SCAN

    @property
    def frame_lines(self) -> int:
        return self.mode.lines(self.size.rows)


class Choice(NamedTuple):
    detector: PulseCalibration | SumCalibration
    subacquisitions: int
    notes: list[str]


class TooSoon(InputError):
    """The survey would be better with more samples."""


def choose_readout(
    voltage: np.ndarray,
    starts: np.ndarray,
    idle: Sequence[np.ndarray],
    timing: LineTiming,
    stated: Stated,
    final: bool,
) -> Choice:
    """Choose the counted or the analogue readout, and calibrate it on `voltage`.

    `starts` are where the lines start in `voltage`. `idle` holds stretches from outside the scan.

    Unless this stretch is the `final` one on offer, TooSoon may ask for a longer one.
    """
    if stated.readout not in READOUTS:
        raise InputError(f"readout must be auto, counted or analogue, not {stated.readout!r}")
    known = timing.dwell, stated.volts_per_electron, stated.subacquisitions
    if stated.readout == "counted":
        return Choice(*survey_counted(survey_pulses(voltage), *known))
    samples = LineSamples.cut(voltage, starts, timing, idle)
    blanking = _blanking(samples, stated)
    level = blanking.level if blanking else baseline(samples.lines.ravel())
    shape = (
        _single_pulses(voltage) if overlap(samples.lines, level, timing.dwell) < _MERGED else None
    )
    why, enough = "as the pulses merge", _ANALOGUE_SAMPLES
    if stated.readout == "analogue":
        why = "as asked"
    elif shape and shape.occupied * timing.period / timing.duration <= MOST_OCCUPIED:
        try:
            return Choice(*survey_counted(shape, *known))
        except NoPeaks:
            why, enough = "as the pulse heights show no peaks to count electrons by", _PEAKS_SAMPLES
    if not final and len(voltage) * samples.lit_share < enough:
        raise TooSoon
    sums = survey_analogue(samples, blanking, shape, timing, stated.sample_rate, stated.profile)
    assert sums.conversion.boxes is not None
    too_short = sums.n - sums.conversion.boxes.settling < FEWEST_BOXES
    if too_short and shape and stated.readout == "auto" and stated.volts_per_electron:
        return Choice(*survey_counted(shape, *known))
    note = f"the analogue readout is used, {why}"
    if sums.blanked_in:
        level_text = f"{sums.level:.4g} in the samples' unit"
        note += f". The blanked level, {level_text}, is taken from {sums.blanked_in}"
    return Choice(sums, sums.n, [note, *sums.notes])


def _blanking(samples: LineSamples, stated: Stated) -> Blanking | None:
    if stated.dark is not None:
        return blanking_of(_pieces(stated.dark), "the blanked trace", consecutive=True)
    stretches = samples.lines, samples.flybacks, samples.idle, samples.quiet_lines
    rate, profile = stated.sample_rate, stated.profile
    found = find_blanking(*stretches, usual_box(rate), stated.size.no_scan)
    if not (stated.size.no_scan and profile) or profile.blanked_volts is None:
        return found
    if found and not is_dim_specimen(found, float(samples.lines.mean(dtype=float)), profile, rate):
        return found
    return Blanking(profile.blanked_volts, [], "the profile")


def _single_pulses(voltage: np.ndarray) -> PulseShape | None:
    try:
        return survey_pulses(voltage)
    except NoPulses:
        return None


def _pieces(dark: np.ndarray) -> list[np.ndarray]:
    pieces = np.array_split(dark, max(len(dark) >> 12, 1))
    if not (sound := [each for each in pieces if len(each) > 256 and np.isfinite(each).all()]):
        raise InputError("the blanked trace is too short: it needs a few thousand samples")
    return sound
