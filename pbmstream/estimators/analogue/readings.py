"""What pixels' noise says of the dose, and of the law that it is read with."""

from typing import NamedTuple

import numpy as np

from pbmstream.estimators.analogue.bands import BANDS, POWERS, SETTLED_MEAN, SQUARE
from pbmstream.estimators.jit import kernel, unsigned

# The columns of the sums that a law is fitted to: each band's power, then the two terms.
LINEAR, QUADRATIC, DOSE, WEIGHT = BANDS, BANDS + 1, BANDS + 2, BANDS + 3
SUMS = BANDS + 4
_EDGE_SIGMAS = 3.5  # a pixel further than this from its neighbours lies on an edge
_CLIPPING_SIGMAS = 4.0  # a pixel this near to the ceiling has lost some of its noise
_CLIFF_SIGMAS = 10.0  # neighbours that differ by this, and by half their signal, flank a cliff
_LEFT_OUT = -np.inf  # in place of a pixel's expected signal
_LUMPINESS = 0.7  # over the particles, and over the electrons: what few pulses add to the variance


class NoiseLaw(NamedTuple):
    """Campbell's theorem for a pixel of mean signal μ and dose λ: in each band,

        power = floor + burst·(shot·μ + μ²/λ)

    The last entry of each array is for the variance of a segment's mean.
    """

    floor: np.ndarray  # the electronics' noise, in volts squared
    burst: np.ndarray  # the pulse's spectrum; at zero frequency, the boxes in a pixel
    shot: np.ndarray  # volts; at zero frequency, the mean signal of one electron in a pixel
    freedom: np.ndarray  # of each band's power
    ceiling: float  # volts
    dispersion: float = 1.0  # the pixels' scatter over what their weights would give

    @property
    def electron_volts(self) -> float:
        return float(self.shot[-1])


@kernel
def read_noise(
    values: np.ndarray,
    law: NoiseLaw,
    expected: np.ndarray,
    dose: np.ndarray,
    contrast: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fill each pixel's `score` and `information`, whose ratio is its true dose less `dose`.

    A pixel's own mean is correlated with its noise, so weights come from the signal `expected` of
    it by its neighbours. `sums` is (groups, 2, SUMS): for equal runs of pixels, the weighted sums,
    plain and times `contrast`. With no groups, they are skipped.
    """
    floor, burst, shot, freedom, ceiling, dispersion = law
    pixels, groups, spread = len(score), len(sums), burst[BANDS]
    total_freedom, terms = freedom.sum(), np.empty(SUMS)
    for pixel in range(unsigned(pixels)):
        own, mean, particles = values[pixel], values[pixel, SETTLED_MEAN], dose[pixel]
        larger = max(expected[pixel], mean, 0.0)
        reach = _EDGE_SIGMAS * np.sqrt(
            floor[BANDS] + spread * larger * (shot[BANDS] + larger / particles)
        )
        level = max(min(max(expected[pixel], mean - reach), mean + reach), 0.0)
        # μ²/λ, from a square of the mean that holds the mean's own variance too.
        square = (own[SQUARE] - floor[BANDS]) / (particles + spread)
        quadratic = square - spread * shot[BANDS] * mean / (particles + spread)
        usual = level * level / particles
        excess = precision = variance = 0.0
        for band in range(unsigned(BANDS)):
            power = floor[band] + burst[band] * (shot[band] * level + usual)
            weight = freedom[band] * burst[band] / (2 * power * power)
            terms[band] = own[unsigned(POWERS) + band] - floor[band]
            excess += weight * (terms[band] - burst[band] * (shot[band] * mean + quadratic))
            precision += weight * burst[band]
            variance += freedom[band] * power
        # Divided through by `level`, which may be 0: the variance that few pulses add.
        per_volt = shot[BANDS] + level / particles
        lumps = _LUMPINESS * per_volt * per_volt * level * per_volt
        weight = usual / (1 / precision + lumps) / dispersion
        clipped = level + _CLIPPING_SIGMAS * np.sqrt(variance / total_freedom) > ceiling
        if clipped or expected[pixel] == _LEFT_OUT:
            weight = 0.0
        score[pixel] = -weight * excess / precision / (particles + spread)
        information[pixel] = weight * usual / (particles + spread) ** 2
        if groups:
            terms[LINEAR], terms[QUADRATIC] = mean, square
            terms[DOSE], terms[WEIGHT] = usual * particles, usual
            group, lever = pixel * unsigned(groups) // unsigned(pixels), weight * contrast[pixel]
            for term in range(unsigned(SUMS)):
                sums[group, 0, term] += weight * terms[term]
                sums[group, 1, term] += lever * terms[term]


@kernel
def leave_out_cliffs(signal: np.ndarray, law: NoiseLaw, dose: float, expected: np.ndarray) -> None:
    """For (rows, cols) of a moving beam, which may cross a cliff or be blanked within a pixel.

    That would pass for noise. Beyond each end of a row the beam may be blanked too.
    """
    rows, cols = signal.shape
    for row in range(rows):
        for col in range(cols):
            left = signal[row, col - 1] if col else 0.0
            right = signal[row, col + 1] if col < cols - 1 else 0.0
            higher = max(left, right, 0.0)
            noise = law.floor[BANDS] + law.burst[BANDS] * higher * (law.shot[BANDS] + higher / dose)
            if abs(left - right) > max(higher / 2, _CLIFF_SIGMAS * np.sqrt(noise)):
                expected[row, col] = _LEFT_OUT
