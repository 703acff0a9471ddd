"""What in a digitiser's trace would bias the counts without showing in them."""

import numpy as np

from pbmstream.errors import InputError
from pbmstream.instruments.waveforms.calibration import PulseShape, fit_gain
from pbmstream.instruments.waveforms.pulses import Pulses, find_all

_MOST_FALSE = 0.03  # pulses of the wrong polarity, for each of the right one
_MOST_OCCUPIED = 0.13  # of the time; the current reads about 4% low there
_SMOOTHING_DIP = 0.15  # of the pulse's height, at most
_GAIN_TOLERANCE = 0.15


def check_trace(voltage: np.ndarray, shape: PulseShape, threshold: float) -> list[str]:
    pulses = find_all(voltage, threshold, shape.polarity, shape.width)
    dips = find_all(voltage, threshold, -shape.polarity, shape.width)
    right, wrong = len(pulses.times), _count_real(dips, pulses, shape.width)
    occupied = right * shape.width / len(voltage)
    if occupied > _MOST_OCCUPIED and wrong < right / 2:
        return [
            f"pulses fill {occupied:.0%} of the trace, so many of them merge. The current reads "
            "low and the yield high: use less current."
        ]
    if wrong > _MOST_FALSE * right:
        return [
            f"the trace crosses the threshold the wrong way {wrong} times for {right} pulses. "
            "Noise or ringing is probably counted as particles, and the current then reads high."
        ]
    return []


def _count_real(dips: Pulses, pulses: Pulses, width: float) -> int:
    """Smoothing itself puts a shallow dip just before a steep pulse."""
    following = np.searchsorted(pulses.times, dips.times)
    times, heights = np.append(pulses.times, np.inf), np.append(pulses.heights, 0)
    close = times[following] - dips.times < width
    return int(np.count_nonzero(~close | (dips.heights > _SMOOTHING_DIP * heights[following])))


def check_gain(shape: PulseShape, stated: float) -> list[str]:
    try:
        fit = fit_gain(shape)
    except InputError:  # too few pulses to contradict it
        return []
    fitted = fit.volts_per_electron
    if fit.blurred or abs(stated / fitted - 1) < _GAIN_TOLERANCE:
        return []
    return [
        f"the pulse heights show {fitted:.3g} V an electron, and {stated:.3g} V was given. If the "
        "given value is wrong, so are the yield and the current."
    ]
