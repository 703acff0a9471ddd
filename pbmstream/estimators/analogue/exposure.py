"""Which pixels of analogue rows show a signal that only the beam can have made."""

import math

import numpy as np

from pbmstream.estimators.analogue.bands import SETTLED_MEAN, PixelNoise
from pbmstream.estimators.analogue.boxes import Boxes
from pbmstream.estimators.analogue.diagnostics import blanked_std
from pbmstream.estimators.dose.exposure import HIT_SIGMAS, hit_threshold

_AFTERGLOW = 0.05  # of the pixel before: what a scintillator's slow tail leaves after settling


def beam_signal(noise: PixelNoise, boxes: Boxes, n: int, electron_volts: float) -> np.ndarray:
    """The totals for `find_exposure`: 0 where noise, dark pulses or afterglow could explain one.

    They are in electrons, or in volts while an electron's size is unknown, and given as 0.
    """
    signal = noise.values[:, SETTLED_MEAN].astype(float)
    settled = max(n - boxes.settling, 1)
    std = blanked_std(boxes, settled)
    floor = HIT_SIGMAS * std
    if pulse := electron_volts * n / settled:
        # The blanked noise may all be dark pulses, whose tail is longer than a normal law's.
        dark = math.pow(std / pulse, 2)
        floor = pulse * (hit_threshold(dark) - dark)
    before = np.append(0, signal[:-1].clip(min=0))
    return np.where(signal > floor + _AFTERGLOW * before, signal / (electron_volts or 1), 0.0)
