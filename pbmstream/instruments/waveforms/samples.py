"""Taking one channel out of a digitiser's interleaved samples."""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from pbmstream.estimators.jit import kernel, unsigned


def copy_samples(channel: np.ndarray, into: np.ndarray) -> None:
    """`into` is float32. NumPy is slow to take one of two int16 channels."""
    one_of_two = channel.dtype == np.int16 and channel.strides == (4,)
    if one_of_two and channel.flags.aligned and len(into):
        _copy_every_other(as_strided(channel, (2 * len(channel) - 1,), (2,), writeable=False), into)
    else:
        into[:] = channel


@kernel
def _copy_every_other(samples: np.ndarray, into: np.ndarray) -> None:
    for at in range(unsigned(len(into))):
        into[at] = samples[unsigned(2) * at]
