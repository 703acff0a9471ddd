"""Which pixels of analogue rows show a signal that only the beam can have made."""

import numpy as np

from pbmstream.estimators.analogue.bands import SETTLED_MEAN, PixelNoise
from pbmstream.estimators.analogue.boxes import Boxes
from pbmstream.estimators.analogue.diagnostics import blanked_std
from pbmstream.estimators.dose.exposure import HIT_SIGMAS

_AFTERGLOW = 0.05  # of the pixel before: what a scintillator's slow tail leaves after settling


def beam_signal(
    noise: PixelNoise, boxes: Boxes, n: int, electron_volts: float
) -> tuple[np.ndarray, float]:
    """The totals for `find_exposure`, and the dark counts a pixel that they include.

    The blanked noise may all be dark pulses, so it is given as that many dark counts. Totals are in
    electrons. While an electron's size is unknown, `electron_volts` is 0 and they are in volts.
    """
    signal = noise.values[:, SETTLED_MEAN].astype(float)
    settled = max(n - boxes.settling, 1)
    std, pulse = blanked_std(boxes, settled), electron_volts * n / settled
    dark = (std / pulse) ** 2 if pulse else 0.0
    before = np.append(0, signal[:-1].clip(min=0))
    signal *= signal > HIT_SIGMAS * std + _AFTERGLOW * before
    return dark + signal / (pulse or 1), dark
