"""Taking the two channels out of a digitiser's interleaved samples."""

import numpy as np

from pbmstream.estimators.counts.scattered import array_at
from pbmstream.estimators.jit import kernel, unsigned

_INT16 = np.empty(0, np.int16)


def copy_samples(
    detector: np.ndarray, scan_signal: np.ndarray, voltage: np.ndarray, signal: np.ndarray
) -> None:
    """Into `voltage` and `signal`, which are float32. NumPy is slow to split two int16 channels."""
    if _is_one_of_two(detector) and _is_one_of_two(scan_signal):
        _copy_every_other(_INT16, detector, scan_signal, voltage, signal)
    else:
        voltage[:], signal[:] = detector, scan_signal


def _is_one_of_two(channel: np.ndarray) -> bool:
    return channel.strides == (4,) and channel.dtype == _INT16.dtype and channel.flags.aligned


@kernel
def _copy_every_other(
    like: np.ndarray, first: np.ndarray, second: np.ndarray, voltage: np.ndarray, signal: np.ndarray
) -> None:
    # As contiguous arrays, whose step the compiler then knows.
    one = array_at(like, first.ctypes.data, 2 * len(first) - 1)
    other = array_at(like, second.ctypes.data, 2 * len(second) - 1)
    for at in range(unsigned(len(voltage))):
        voltage[at], signal[at] = one[unsigned(2) * at], other[unsigned(2) * at]
