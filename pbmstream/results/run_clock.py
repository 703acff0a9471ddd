"""Where the frames of a run lie in time."""

import numpy as np

_JITTER = 1.1  # frames that arrive within this of the scan's own pace follow without a pause


def frame_starts(numbers: np.ndarray, lengths: np.ndarray, arrivals: np.ndarray) -> np.ndarray:
    """Frames lie end to end at the scan's pace, unless they arrived further apart than that.

    `arrivals` is NaN for a frame whose time is unknown.
    """
    steps, apart = lengths[:-1] * np.maximum(np.diff(numbers), 1), np.diff(arrivals)
    return np.concatenate([[0], np.cumsum(np.where(apart > _JITTER * steps, apart, steps))])
