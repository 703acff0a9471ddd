"""Compiles or loads the converter's kernels, which at first takes longer than the buffer lasts."""

import functools

import numpy as np

from pbmstream.formats.importers import ImportOptions
from pbmstream.formats.importers.waveforms.live import LiveWaveform

_LINES, _LINE_SAMPLES, _FLYBACK_SAMPLES = 40, 8000, 400


@functools.cache
def warm_up() -> None:
    """Convert a brief scan in each readout, as two interleaved channels of int16."""
    rng, places = np.random.default_rng(0), np.arange(_LINE_SAMPLES + _FLYBACK_SAMPLES)
    ramp = np.tile(np.interp(places, (0, _LINE_SAMPLES, len(places)), (0, 1e4, 0)), _LINES)
    lit = np.tile(places < _LINE_SAMPLES, _LINES)
    pulse = 100 * np.exp(-np.square(np.arange(-12, 13) / 4))
    for readout, particles in (("counted", 0.005), ("analogue", 1.0)):
        electrons = rng.poisson(2 * rng.poisson(particles * lit))
        voltage = np.convolve(electrons, pulse, "same") + rng.normal(0, 3, len(lit))
        samples = np.stack([voltage, ramp], axis=1).astype(np.int16)
        samples.flags.writeable = False  # as a source's bytes are
        options = ImportOptions(
            size=(_LINES, 40), sample_rate=1e8, volts_per_electron=100.0, readout=readout
        )
        for _ in LiveWaveform([samples.T], options).blocks():
            pass
