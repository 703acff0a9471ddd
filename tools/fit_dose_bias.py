"""Fit the coefficients of pbmstream/instruments/waveforms/counted/dose_bias.py, and print them.

The traces have Gaussian or tailed pulses, Pólya or normal heights with spreads of 10 to 70%, mean
yields of 0.4 to 6, and up to 12% of the time filled. A third of them are clipped.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize, signal

from pbmstream import InputError, reconstruct
from pbmstream.instruments import WaveformConverter, survey_waveform
from pbmstream.instruments.waveforms.counted.dose_bias import Counting, dose_bias
from pbmstream.protocol.conversion import Conversion

_TRACES = 120
_SIDE = 160  # pixels
_DWELL = 200  # samples
_FLYBACK = 1000  # samples
_PULSES = (
    np.exp(-0.5 * (np.arange(-12, 13) / 3) ** 2),
    4 * (np.exp(-np.arange(41) / 4) - np.exp(-np.arange(41) / 2)),
)


def draw_trace(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, float]:
    """The detector's voltage in electrons, the ramp, and the particles in a pixel."""
    dose, spread = rng.uniform(0.8, 3), rng.uniform(0.1, 0.7)
    texture = ndimage.gaussian_filter(rng.normal(size=(_SIDE, _SIDE)), 3)
    eta = np.exp(rng.uniform(np.log(0.4), np.log(6)) + 0.3 * texture / texture.std())
    line = _SIDE * _DWELL
    rows, times = np.nonzero(rng.random((_SIDE, line), np.float32) < dose / _DWELL)
    electrons = rng.poisson(eta[rows, times // _DWELL])
    polya = rng.gamma(electrons / spread**2, spread**2)
    normal = np.maximum(rng.normal(electrons, spread * np.sqrt(electrons)), 0)
    heights = np.zeros((_SIDE, line + _FLYBACK), np.float32)
    heights[rows, times] = polya if rng.random() < 0.5 else normal
    voltage = signal.oaconvolve(heights.ravel(), _PULSES[rng.integers(2)].astype("f4"), "same")
    voltage += 0.03 * rng.standard_normal(len(voltage), np.float32)
    if rng.random() < 1 / 3:
        voltage = voltage.clip(max=2 + eta.mean())
    ramp = np.append(np.linspace(0, 1, line), np.linspace(1, 0, _FLYBACK))
    return voltage, np.tile(ramp, _SIDE), len(rows) / _SIDE**2


def trial(seed: int) -> tuple[Counting, float, float]:
    """How the pulses were counted, the share of the dose that was lost, and its known error."""
    voltage, ramp, dose = draw_trace(np.random.default_rng(seed))
    known = {"sample_rate": 100e6, "rows": _SIDE, "cols": _SIDE, "volts_per_electron": 1.0}
    converter = WaveformConverter(survey_waveform(voltage[: 1 << 20], ramp[: 1 << 20], **known))
    blocks = converter.feed(voltage, ramp) + converter.finish()
    scan = replace(converter.scan, rows=len(blocks), meta={}, conversion=Conversion())
    result = reconstruct(np.concatenate([block.counts for block in blocks]), scan=scan)
    error = float(np.mean(result.dose_std / result.dose))
    return converter._readout.counting, 1 - float(result.dose.mean()) / dose, error


def main() -> None:
    trials = []
    for seed in range(_TRACES):
        try:
            trials.append(trial(seed))
        except InputError as error:
            print(f"trace {seed} is left out: {error}")
    countings, lost, known = zip(*(each for each in trials if np.isfinite(each[1])), strict=True)
    lost, known = np.array(lost), np.array(known)
    terms = np.array([each.loss_terms() for each in countings])
    best = optimize.nnls(terms / known[:, None], lost / known)[0]
    left, std = lost - terms @ best, np.hypot(known, [dose_bias(each)[1] for each in countings])
    print(f"_LOSS_COEFFICIENTS = {tuple(best.round(2).tolist())}")
    print(
        f"Of {len(lost)} traces, the dose read {lost.mean():.1%} low, and {left.mean():.1%} after "
        f"the correction. The 95% interval held {np.mean(np.abs(left) < 1.96 * std):.0%}."
    )


if __name__ == "__main__":
    main()
