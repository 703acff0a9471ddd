"""What counting needs to know of a detector, learned from a stretch of its voltage."""

from collections.abc import Iterator

from pbmstream.errors import InputError
from pbmstream.estimators.counts.validation import as_positive
from pbmstream.instruments.waveforms.counted.calibration import PulseCalibration
from pbmstream.instruments.waveforms.counted.dose_bias import WIDTHS_A_SUBACQUISITION
from pbmstream.instruments.waveforms.counted.gain_fit import FEWEST_TO_FIT, fit_gain
from pbmstream.instruments.waveforms.counted.pulse_shape import PulseShape


class NoPeaks(InputError):
    """The pulse heights show no separate peaks, so one electron's height can't be fitted."""


def survey_counted(
    shape: PulseShape, dwell: float, volts: float | None, subacquisitions: int | None
) -> tuple[PulseCalibration, int, list[str]]:
    """The calibration, the sub-acquisitions of a pixel of `dwell` samples, and any notes."""
    given = volts is not None
    volts = as_positive("volts_per_electron", volts) if given else _fitted_volts(shape)
    if volts < shape.noise:
        raise InputError(
            f"one electron's height of {volts:.3g} is below the noise, which is {shape.noise:.3g}: "
            "give it in the units of the samples"
        )
    if subacquisitions is None:
        subacquisitions = max(1, round(dwell / (WIDTHS_A_SUBACQUISITION * shape.width)))
    elif dwell / as_positive("subacquisitions", subacquisitions) < shape.width:
        raise InputError(
            f"{subacquisitions} sub-acquisitions would be shorter than a pulse, and the dose would "
            f"come out low: use {max(1, int(dwell / shape.width))} at most"
        )
    return PulseCalibration(shape, volts, given), subacquisitions, list(_notes(shape))


def _notes(shape: PulseShape) -> Iterator[str]:
    if shape.baseline:
        tones = len(shape.baseline.tones)
        pickup = f", with ripple or pickup at {tones} frequency(s)," if tones else ""
        yield f"the detector's baseline moves{pickup} and is followed between the pulses"
    if shape.echo:
        yield shape.echo.note
    if shape.clipped:
        yield (
            f"{shape.clipped:.1%} of the first pulses were clipped by the range, and their tops "
            "are rebuilt from their flanks"
        )


def _fitted_volts(shape: PulseShape) -> float:
    if len(shape.heights) < FEWEST_TO_FIT or (fit := fit_gain(shape)).blurred:
        raise NoPeaks(
            "the pulse heights show no separate peaks, so one electron's height can't be told "
            "from this trace: give it (--volts-per-electron), or measure it at a known current "
            "with `pbmstream calibrate --current-pa`"
        )
    return fit.volts_per_electron
