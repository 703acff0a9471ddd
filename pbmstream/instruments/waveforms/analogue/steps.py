"""Where within its pixels a stepped beam moves, and how long the detector remembers a pixel.

At a high current a step of the specimen is far larger than the noise. A scan signal does not place
it well enough to keep it out of the noise, but the detector's own signal does.
"""

import numpy as np

from pbmstream.instruments.waveforms.analogue.blanking import noise_power

_PHASES = 32  # in a pixel
_DRIFTS = np.arange(-_PHASES, _PHASES + 1)  # phases, from one end of a line to the other
_SURE_SIGMAS = 5.0  # chance passes this about once in 3,000 searches
_MOST_PIXELS = 1 << 15


def find_steps(lines: np.ndarray, starts: np.ndarray, dwell: float) -> np.ndarray | None:
    """How many samples after each pixel's start the signal steps. None if it is not seen to.

    `lines` is (lines, samples), and `starts` are the pixels' within each.
    """
    half, cols = max(round(dwell / 16), 1), len(starts)
    sums = np.cumsum(lines[: -(-_MOST_PIXELS // cols)], axis=1, dtype=float)
    times = np.rint(starts[:, None] + dwell * np.arange(_PHASES) / _PHASES).astype(int)
    before, at, after = (sums.take(times + k * half, axis=1, mode="clip") for k in (-1, 0, 1))
    powers = np.square(after - 2 * at + before).mean(axis=0)[1:-1]
    if cols < 8 or not powers.all():
        return None
    powers = powers / powers.mean(axis=1, keepdims=True)
    along = np.linspace(-0.5, 0.5, cols)
    turns = np.rint(np.outer(_DRIFTS, along[1:-1])).astype(int)
    phases = (turns[:, :, None] + np.arange(_PHASES)) % _PHASES
    scores = powers[np.arange(cols - 2)[:, None], phases].mean(axis=1) - 1
    drift, phase = np.unravel_index(np.argmax(scores), scores.shape)
    if scores[drift, phase] < _SURE_SIGMAS * powers.std() / np.sqrt(cols - 2):
        return None
    # A detector can only lag, so a step is rather late than early.
    offset = (phase + _PHASES * 3 // 8) % _PHASES - _PHASES * 3 // 8
    return (offset + _DRIFTS[drift] * along) * dwell / _PHASES


def correlation_time(pixels: np.ndarray, dark: list[np.ndarray], longest: int) -> float:
    """In samples: the area under the noise's autocorrelation. A pulse is some 0.6 of this wide.

    `pixels` is (pixels, samples), of more than 2·`longest` samples each.
    """
    lags = np.unique(np.rint(np.geomspace(1, longest, 16)).astype(int))
    quiet = [each for each in dark if len(each) > 2 * longest][:32]
    powers = np.array(
        [
            noise_power(pixels, lag).mean()
            - (np.mean([noise_power(each, lag) for each in quiet]) if quiet else 0)
            for lag in lags
        ]
    )
    if not powers.max() > 0:
        return 1.0
    # Second differences fall short of their plateau by 4/3·ρ(lag) − 1/3·ρ(2·lag).
    shortfall = np.append(1, 1 - powers.clip(min=0) / powers.max())
    return max(2 * 6 / 7 * float(np.trapezoid(shortfall, np.append(0, lags))), 1.0)
