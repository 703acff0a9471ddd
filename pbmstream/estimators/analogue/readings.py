"""What pixels' noise says of the dose, and of the law that it is read with."""

from typing import NamedTuple

import numpy as np

from pbmstream.estimators.analogue.bands import BANDS, POWERS, SETTLED_MEAN, SQUARE
from pbmstream.estimators.counts.vectors import scaled_vector, store_vector
from pbmstream.estimators.jit import inline, kernel, signed, unsigned

# The columns of the sums that a law is fitted to: each band's power, then the two terms.
LINEAR, QUADRATIC, DOSE, WEIGHT = BANDS, BANDS + 1, BANDS + 2, BANDS + 3
SUMS = BANDS + 4
_EDGE_SIGMAS = 3.5  # a pixel further than this from its neighbours lies on an edge
_CLIPPING_SIGMAS = 4.0  # a pixel this near to the ceiling has lost some of its noise
_CLIFF_SIGMAS = 10.0  # neighbours that differ by this, and by half their signal, flank a cliff
LEFT_OUT = -np.inf  # in place of a pixel's expected signal
_LUMPINESS = 0.7  # over the particles, and over the electrons: what few pulses add to the variance
# A batch holds this many pixels. It has a row for each column of `PixelNoise.values`, and then
# the eight working rows named below.
_BATCH = 128
_ROWS = POWERS + BANDS + 8
_LEVEL, _DOSE, _USUAL, _QUADRATIC, _EXCESS, _PRECISION, _VARIANCE, _WEIGHT = range(_ROWS - 8, _ROWS)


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
    pixels, runs, single = len(score), max(len(sums), 1), np.float32
    batch, powers = np.empty((_ROWS, _BATCH), single), np.empty(BANDS, single)
    nothing = np.zeros(BANDS, single)
    for group in range(runs):
        stop = -(-(group + 1) * pixels // runs)
        for first in range(-(-group * pixels // runs), stop, _BATCH):
            start, count = unsigned(first), unsigned(min(_BATCH, stop - first))
            # Single precision is enough in a unit near the signal's, where nothing underflows.
            unit = abs(law.shot[BANDS]) * dose[start] + np.sqrt(law.floor[BANDS])
            unit += abs(values[start, SETTLED_MEAN])
            once, twice = single(1 / unit), single(1 / (unit * unit))
            for slot in range(count):
                pixel = start + slot
                batch[SETTLED_MEAN, slot] = values[pixel, SETTLED_MEAN] * once
                for column in range(SQUARE, POWERS + BANDS):
                    batch[column, slot] = values[pixel, column] * twice
                batch[_LEVEL, slot], batch[_DOSE, slot] = expected[pixel] * once, dose[pixel]
            _weigh(batch, count, law, unit)
            for slot in range(count):
                score[start + slot] = batch[_EXCESS, slot]
                information[start + slot] = batch[_PRECISION, slot]
            for half in range(2 if len(sums) else 0):
                power = scaled_vector(nothing, 0, 1.0)
                total = linear = quadratic = doses = weights = 0.0
                for slot in range(count):
                    weight = batch[_WEIGHT, slot] * (contrast[start + slot] if half else 1.0)
                    at = signed(start + slot) * (POWERS + BANDS) + POWERS
                    power = power + scaled_vector(values, at, weight)
                    usual = weight * batch[_USUAL, slot]
                    total, linear = total + weight, linear + weight * batch[SETTLED_MEAN, slot]
                    quadratic += weight * batch[SQUARE, slot]
                    doses, weights = doses + usual * batch[_DOSE, slot], weights + usual
                store_vector(powers, 0, power)
                for band in range(BANDS):
                    sums[group, half, band] += (powers[band] - total * law.floor[band]) / unit**2
                sums[group, half, LINEAR] += linear / unit
                sums[group, half, QUADRATIC] += quadratic
                sums[group, half, DOSE] += doses
                sums[group, half, WEIGHT] += weights


@inline
def _weigh(batch: np.ndarray, count: int, law: NoiseLaw, unit: float) -> None:
    """Leave the scores in _EXCESS and the information in _PRECISION. Each loop vectorises."""
    single, zero, one = np.float32, np.float32(0), np.float32(1)
    floor, shot = single(law.floor[BANDS] / unit**2), single(law.shot[BANDS] / unit)
    spread, ceiling = single(law.burst[BANDS]), single(law.ceiling / unit)
    for slot in range(count):
        mean, level, particles = batch[SETTLED_MEAN, slot], batch[_LEVEL, slot], batch[_DOSE, slot]
        batch[_WEIGHT, slot] = zero if level == LEFT_OUT else single(1 / law.dispersion)
        larger = level if level > mean else mean
        larger = larger if larger > 0 else zero
        variance = floor + spread * larger * (shot + larger / particles)
        reach = single(_EDGE_SIGMAS) * np.sqrt(variance)
        level = level if level > mean - reach else mean - reach
        level = level if level < mean + reach else mean + reach
        batch[_LEVEL, slot] = level = level if level > 0 else zero
        # μ²/λ, from a square of the mean that holds the mean's own variance too.
        batch[SQUARE, slot] = square = (batch[SQUARE, slot] - floor) / (particles + spread)
        batch[_QUADRATIC, slot] = square - spread * shot * mean / (particles + spread)
        batch[_USUAL, slot] = level * level / particles
        batch[_EXCESS, slot] = batch[_PRECISION, slot] = batch[_VARIANCE, slot] = zero
    for band in range(BANDS):
        own_floor, own_shot = single(law.floor[band] / unit**2), single(law.shot[band] / unit)
        burst, freedom, own = (
            single(law.burst[band]),
            single(law.freedom[band]),
            batch[POWERS + band],
        )
        for slot in range(count):
            power = own_floor + burst * (own_shot * batch[_LEVEL, slot] + batch[_USUAL, slot])
            weight = freedom * burst / ((power + power) * power)
            given = own_shot * batch[SETTLED_MEAN, slot] + batch[_QUADRATIC, slot]
            batch[_EXCESS, slot] += weight * (own[slot] - own_floor - burst * given)
            batch[_PRECISION, slot] += weight * burst
            batch[_VARIANCE, slot] += freedom * power
    clipping = single(_CLIPPING_SIGMAS / np.sqrt(law.freedom.sum()))
    for slot in range(count):
        level, usual, particles = batch[_LEVEL, slot], batch[_USUAL, slot], batch[_DOSE, slot]
        # Divided through by `level`, which may be 0: the variance that few pulses add.
        per_volt, variance = shot + level / particles, one / batch[_PRECISION, slot]
        lumps = single(_LUMPINESS) * per_volt * per_volt * level * per_volt
        weight, share = (
            batch[_WEIGHT, slot] * usual / (variance + lumps),
            one / (particles + spread),
        )
        clipped = level + clipping * np.sqrt(batch[_VARIANCE, slot]) > ceiling
        batch[_WEIGHT, slot] = weight = zero if clipped else weight
        batch[_EXCESS, slot] *= -weight * variance * share
        batch[_PRECISION, slot] = weight * usual * share * share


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
                expected[row, col] = LEFT_OUT
