"""Learn the law of the noise from the specimen's own contrast.

The electrons' shot noise is linear in the signal and holds the gain. The particles' is quadratic,
and holds none. Bright and dim pixels tell the two apart, as in a camera's photon-transfer curve.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pbmstream.estimators.analogue.bands import BANDS, Bands, squared_frequencies
from pbmstream.estimators.analogue.readings import DOSE, LINEAR, QUADRATIC, WEIGHT, NoiseLaw
from pbmstream.estimators.detector.calibration import NoiseShape

# How fast the particles' share of the noise may fall with frequency, through photon noise.
_FALLS = np.append(0, np.geomspace(0.02, 5, 48))
SHARE_RANGE = (0.01, 0.99)
# The spectrum's form is trusted to this share of a band's power at low frequencies, which fix the
# scale, and to far less at the top. Scintillators, tubes and Gaussian pulses are then within 1%.
_MODEL_ERROR = (0.003, 0.3)
_TILT_BANDS = (slice(0, 2), slice(3, BANDS))
_GAIN_ERROR = 0.03  # of a profile's shot noise, with the detector's settings left as they were
_UNSEEN_ERROR = 0.5  # times the square of the power's fall from zero frequency to the lowest band
_FIRST_DECAY, _LARGEST_DECAY = (3.0, 1.0, 0.5), (1e4, 1e6, 30.0)
_MOST_STEPS, _SETTLED = 100, 1e-4  # a smaller relative gain in χ² ends the fit


class LawFit(NamedTuple):
    law: NoiseLaw
    shape: NoiseShape
    share: float  # the particles' part of the noise at low frequencies
    factor: float  # multiplies λ + the last of `burst`, to suit the new law
    error: float  # relative, of the dose
    tilt_error: float  # of the shape's tilt, from this frame's scatter

    @property
    def yield_error(self) -> float:
        """Relative. The yield's unit is the ratio of the two terms, so it is less sure."""
        return self.error * self.share / (1 - self.share)


def spectrum(bands: Bands, decay: tuple[float, ...] | np.ndarray) -> np.ndarray:
    """Each band's share of the power at zero frequency."""
    (a, b, c), x = decay, squared_frequencies()
    return bands.by_frequency @ (np.exp(-c * x) / (1 + a * x + b * x * x))


def fit_law(
    sums: np.ndarray,
    law: NoiseLaw,
    bands: Bands,
    boxes: int,
    known: NoiseShape | None = None,
    electron_volts: float | None = None,
    earlier: LawFit | None = None,
) -> LawFit | None:
    """From the `sums` that `read_noise` made under `law`. None if they show no shot noise.

    With `electron_volts` the contrast is not needed. The search starts from an `earlier` fit.
    """
    plain = sums[:, 0].sum(axis=0)
    powers, linear, quadratic = plain[:BANDS], plain[LINEAR], plain[QUADRATIC]
    if not (linear > 0 and quadratic > 0 and (powers[: _TILT_BANDS[1].start + 1] > 0).all()):
        return None
    x = (bands.by_frequency @ squared_frequencies())[:BANDS]
    dose, spread = plain[DOSE] / plain[WEIGHT], law.burst[-1]
    # The particles' share is measured against the squared mean, which includes the mean's own
    # variance. `kept` corrects for that.
    kept = dose / (dose + spread)
    before = 1 / (1 + (law.shot[:BANDS] - (1 - kept) * law.shot[-1]) * linear / quadratic)
    lowest = 1 / (1 + kept * law.shot[-1] * linear / quadratic)
    falls = _FALLS if known is None else np.array([(1 - lowest) * known.photon_noise / kept])
    if known and electron_volts:
        burst = boxes * spectrum(bands, known.decay)[:BANDS]
        shot = electron_volts * (kept + known.photon_noise * x)
        shares, fall = 1 - burst * shot * linear / powers, falls[0]
        share = float(np.average(shares * (1 + fall * x), weights=1 / _model_errors(x) ** 2))
        share = float(np.clip(share, *SHARE_RANGE))
        error = _GAIN_ERROR * (1 - share) / share
    else:
        share, fall, error = _fit_share(sums, before, falls, x)
    shares = share / (1 + fall * x)
    bursts = shares * powers / quadratic
    scatter = _power_errors(sums, before)
    errors = np.hypot(scatter, _model_errors(x))
    start = earlier.shape.decay if earlier else _FIRST_DECAY
    decay, unseen = (known.decay, 0.0) if known else _fit_decay(bursts, errors, bands, start)
    model, weights = spectrum(bands, decay), (bursts > 0) / errors**2
    logs = np.log(np.where(bursts > 0, bursts, 1) / model[:BANDS] / boxes)
    level = math.exp(np.average(logs, weights=weights))
    low, middle = (np.average(logs[each], weights=weights[each]) for each in _TILT_BANDS)
    tilt_terms = [(weights * scatter)[each] / weights[each].sum() for each in _TILT_BANDS]
    new_spread = boxes * model[-1]
    new_dose = (dose + spread) / level - new_spread
    kept = max(new_dose / (new_dose + new_spread), SHARE_RANGE[0])
    ratio = quadratic / linear * level
    lowest_shot = ratio * (1 / share - 1) / kept
    shot = ratio * (1 / shares - 1) + (1 - kept) * lowest_shot
    burst = np.append(np.maximum(bursts / level, 0), new_spread)
    return LawFit(
        law._replace(burst=burst, shot=np.append(shot, lowest_shot)),
        NoiseShape(tuple(map(float, decay)), float(fall * kept / (1 - share)), float(low - middle)),
        float(share),
        1 / level,
        math.hypot(error, unseen) / kept,
        math.hypot(*np.concatenate(tilt_terms)),
    )


def _model_errors(x: np.ndarray) -> np.ndarray:
    return _MODEL_ERROR[0] + _MODEL_ERROR[1] * x * x


def _residuals(sums: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """(groups, 2, BANDS): what the two terms leave of each band's power, over that power's sum."""
    total = sums[:, 0].sum(axis=0)
    parts = sums[..., : QUADRATIC + 1] / total[: QUADRATIC + 1]
    fitted = (1 - shares) * parts[..., LINEAR, None] + shares * parts[..., QUADRATIC, None]
    return parts[..., :BANDS] - fitted


def _power_errors(sums: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(_residuals(sums, shares)[:, 0]).sum(axis=0))


def _fit_share(
    sums: np.ndarray, before: np.ndarray, falls: np.ndarray, x: np.ndarray
) -> tuple[float, float, float]:
    """The share at zero frequency, its fall, and the share's relative error.

    Generalised least squares, in which the groups' own scatter gives the covariance of the bands.
    """
    scatter = _residuals(sums, before)[:, 1]
    covariance = len(sums) * np.cov(scatter.T)
    trust = len(sums) / (len(sums) + 2 * BANDS)  # few groups show the correlations poorly
    inverse = np.linalg.pinv(trust * covariance + (1 - trust) * np.diag(np.diag(covariance)))
    whole = sums.sum(axis=0, keepdims=True)
    seen = _residuals(whole, np.zeros(BANDS))[0, 1]
    lever = seen - _residuals(whole, np.ones(BANDS))[0, 1]
    slopes = lever / (1 + np.outer(falls, x))
    precisions = np.einsum("fi,ij,fj->f", slopes, inverse, slopes) + 1e-12
    shares = slopes @ inverse @ seen / precisions
    gains = shares * shares * precisions / 2
    chances, best = np.exp(gains - gains.max()), int(np.argmax(gains))
    variance = np.average(1 / precisions + np.square(shares - shares[best]), weights=chances)
    share = float(np.clip(shares[best], *SHARE_RANGE))
    return share, float(falls[best]), math.sqrt(variance) / share


def _fit_decay(
    bursts: np.ndarray, errors: np.ndarray, bands: Bands, start: tuple[float, ...]
) -> tuple[tuple[float, ...], float]:
    """The spectrum that gives these bands, and the relative error of its power at zero."""
    used, x = np.flatnonzero(bursts > 0), squared_frequencies()
    weights, filters, logs = 1 / errors[used], bands.by_frequency[used], np.log(bursts[used])
    level = weights / np.linalg.norm(weights)  # The overall level is free, so it is projected out.

    def judged(decay: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The misfits, and their slopes in the three numbers."""
        poles = 1 / (1 + x * (decay[0] + decay[1] * x))
        power = np.exp(-decay[2] * x) * poles
        model = filters @ power
        slopes = -filters @ (power * x * np.array([poles, x * poles, np.ones_like(x)])).T
        misfits = weights * (np.log(model) - logs)
        return misfits - level * (level @ misfits), slopes * (weights / model)[:, None]

    # Levenberg–Marquardt steps. SciPy's general solver took a quarter of a frame's time.
    decay, damping = np.array(start), 0.03
    misfits, slopes = judged(decay)
    for _ in range(_MOST_STEPS):
        free = slopes - np.outer(level, level @ slopes)
        sizes = np.linalg.norm(free, axis=0) + 1e-100
        damped = np.vstack([free / sizes, damping * np.eye(3)])
        wanted = damped @ (decay * sizes) - np.append(misfits, (0, 0, 0))
        trial = np.minimum(optimize.nnls(damped, wanted)[0] / sizes, _LARGEST_DECAY)
        tried = judged(trial)
        gain, settled = misfits @ misfits - tried[0] @ tried[0], damping < 0.01
        if gain > 0:
            decay, (misfits, slopes) = trial, tried
        if abs(gain) < _SETTLED * (1 + misfits @ misfits) and (settled or not gain > 0):
            break
        damping *= 0.3 if gain > 0 else 4
    # The exponent is left out, as it is all but interchangeable with the other two.
    slopes, fall = np.column_stack([weights, slopes[:, :2]]), 1 - spectrum(bands, decay)[0]
    variance = np.linalg.pinv(slopes.T @ slopes)[0, 0] + (_UNSEEN_ERROR * fall * fall) ** 2
    return tuple(decay), math.sqrt(variance)
