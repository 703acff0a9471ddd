"""Where a frame lies against a template, by cross-correlation weighted for signal and noise.

At a spatial frequency with signal power P and noise power N in each frame, a template that is the
mean of m frames predicts the share g = m·P/(N + m·P) of the frame, and leaves N + (1 − g)·P. With
the weight g/(N + (1 − g)·P), the cross-correlation is the log-likelihood of the shift. P and N are
measured from the frames, in bands of frequency, so stripes and empty bands count for nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

UNKNOWN_VARIANCE = 1e6  # pixels², for a frame that says nothing of where it lies
_TAPER_SHARE = 1 / 16  # of a side: a hard border would be the strongest feature
_SEARCH_SHARE = 1 / 3  # of a side
_BAND_EDGES = np.array([1 / 128, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 3 / 16, 1 / 4, 3 / 8])  # per pixel
_BAND_SIGNIFICANCE = 4.0  # standard deviations, for a band to count as holding signal
_LEAST_NOISE = 1e-3  # of a band's power
_ROUGH_BLUR = 1.0  # pixels: the first, rough match ignores smaller features
_ROUGH_BACKGROUND = 8.0  # pixels: it ignores larger features too
_ROUGH_SIGNIFICANCE = 5.5  # standard deviations: more than noise reaches anywhere in the search
_ROUGH_RELUCTANCE = 2.5  # times √log(1 + lag²) on each axis: more than noise gains by that lag
_SHARP_VARIANCE = 0.3  # pixels²: a narrower peak is not resolved by whole pixels
_RIVAL_HEIGHT = 0.7  # of the highest peak: whole pixels may miss this much of another's top
_CLEAR_PEAK = 20.0  # log-likelihood by which a peak must stand out
_NEGLIGIBLE = 20.0  # log-likelihood under the best shift's, beyond which a shift is left out
_NEWTON_STEPS = 3


class Spectra(NamedTuple):
    """Of a frame and its template over their overlap: each is (channels, rows, cols // 2 + 1)."""

    cross: np.ndarray  # frame × conj(template), per pixel of the overlap
    power: np.ndarray  # of the frame
    others: float  # frames in the template, on average


class Offset(NamedTuple):
    """In rows and columns."""

    mean: np.ndarray
    covariance: np.ndarray


class Correlator:
    """For frames of one shape."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = rows, cols = tuple(fft.next_fast_len(side, real=True) for side in shape)
        self._frequencies = down, across = fft.fftfreq(rows), fft.rfftfreq(cols)
        down_band, across_band = (np.digitize(np.abs(f), _BAND_EDGES) for f in (down, across))
        bands = len(_BAND_EDGES) + 1
        self._bands = (down_band[:, None] + bands * (down[:, None] < 0)) * bands + across_band
        self._sizes = np.maximum(np.bincount(self._bands.ravel()), 1)
        self._doubled = np.where((across == 0) | (across == 0.5), 1, 2)  # for the half left out
        reaches = [int(side * _SEARCH_SHARE) for side in shape]
        self._lags = np.ix_(*(np.arange(-reach, reach + 1) for reach in reaches))
        self._remoteness = np.log1p(self._lags[0] ** 2 + self._lags[1] ** 2)
        # The taper gives any correlation a peak at 0, whose relative curvature is at most this.
        self._taper_curvature = np.pi**2 / (_TAPER_SHARE * min(shape) ** 2)
        squares = 2 * np.pi**2 * (down[:, None] ** 2 + across**2)
        self._rough = np.exp(-squares * _ROUGH_BLUR**2) - np.exp(-squares * _ROUGH_BACKGROUND**2)

    def compare(
        self, frame: np.ndarray, template: np.ndarray, others: np.ndarray
    ) -> Spectra | None:
        """`others` counts the template's frames at each pixel, and is 0 where `frame` is absent."""
        if not others.any():
            return None
        window = np.outer(*(_taper(others.max(axis=axis) > 0) for axis in (1, 0))) * (others > 0)
        window /= np.sqrt(np.square(window).sum())
        mine, theirs = (
            fft.rfft2(_centred(image, window) * window, self._shape) for image in (frame, template)
        )
        return Spectra(mine * theirs.conj(), np.abs(mine) ** 2, float(others[others > 0].mean()))

    def rough_offset(self, spectra: Spectra) -> np.ndarray:
        """Whole pixels, before the bands are known. It is 0 unless a peak is beyond doubt."""
        cross = (spectra.cross * self._rough.astype(np.float32)).sum(axis=0)
        power = self._band_means(spectra.power)[:, self._bands]
        noise = np.square(np.minimum(power, np.median(power, axis=(1, 2), keepdims=True)))
        variance = (noise * self._rough**2 * self._doubled).sum() / spectra.others
        if not variance > 0:
            return np.zeros(2, int)
        scores = self._nearest_peak(self._surface(cross) / np.sqrt(variance), _ROUGH_SIGNIFICANCE)
        best = np.argmax(
            scores - _ROUGH_RELUCTANCE * sum(np.log1p(x * x) ** 0.5 for x in self._lags)
        )
        return self._lag(best) * (scores.flat[best] > _ROUGH_SIGNIFICANCE)

    def weights(self, mean: Spectra, frames: int) -> np.ndarray:
        """From the mean spectra of so many frames."""
        shared, power = self._band_means(mean.cross.real), self._band_means(mean.power)
        error = power / np.sqrt(self._sizes * frames * (frames - 1))
        significant = shared > _BAND_SIGNIFICANCE * error
        signal = np.where(significant, np.minimum(shared, (1 - _LEAST_NOISE) * power), 0)
        noise = np.where(significant, power - signal, 1)
        share = mean.others * signal / (noise + mean.others * signal)
        return (share / (noise + (1 - share) * signal)).astype(np.float32)[:, self._bands]

    def precision(self, mean: Spectra, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The directions (columns) in which offsets are best and worst known, and their variances.

        Noise gives one frame's correlation a peak even along a grating's lines. It averages out
        of the mean correlation's curvature H. With V the variance of a frame's slope, it is V/H².
        """
        signal, noise = mean.cross.real, mean.power - mean.cross.real
        spectra = weights * signal, weights**2 * noise * (signal + noise / mean.others)
        curvature, scatter = (self._derivatives(s.sum(axis=0), np.zeros(2))[1] for s in spectra)
        strengths, directions = np.linalg.eigh(curvature)
        strengths -= self._taper_curvature * (spectra[0] * self._doubled).sum()
        slopes = np.diag(directions.T @ scatter @ directions)
        variances = np.abs(slopes) / np.maximum(strengths, 1e-9) ** 2
        return directions, np.minimum(variances, UNKNOWN_VARIANCE)

    def offset(self, spectra: Spectra, weights: np.ndarray) -> Offset:
        """The posterior's mean and covariance, under a wide prior that prefers a small offset."""
        cross = (spectra.cross * weights).sum(axis=0)
        log_posterior = self._nearest_peak(self._surface(cross), _CLEAR_PEAK) - self._remoteness
        likely = np.flatnonzero(log_posterior > log_posterior.max() - _NEGLIGIBLE)
        lags, chances = self._lag(likely), np.exp(log_posterior.flat[likely] - log_posterior.max())
        covariance = np.cov(lags, aweights=chances, ddof=0)
        if np.trace(covariance) > _SHARP_VARIANCE:
            return Offset(np.average(lags, axis=1, weights=chances), covariance)
        return self._climb(cross, lags[:, np.argmax(chances)])

    def _nearest_peak(self, surface: np.ndarray, clear: float) -> np.ndarray:
        """A periodic specimen gives many peaks that are about as high. Keep only the nearest."""
        if surface.max() < clear:
            return surface
        peaks, _ = ndimage.label(surface > _RIVAL_HEIGHT * surface.max(), np.ones((3, 3)))
        nearest = peaks.flat[np.argmin(np.where(peaks, self._remoteness, np.inf))]
        return np.where((peaks == 0) | (peaks == nearest), surface, 0)

    def _climb(self, cross: np.ndarray, start: np.ndarray) -> Offset:
        """Newton steps on the correlation's Fourier series, which has values between pixels."""
        at = start.astype(float)
        for _ in range(_NEWTON_STEPS):
            slope, curvature = self._derivatives(cross, at)
            strengths, axes = np.linalg.eigh(curvature)
            covariance = axes / np.maximum(strengths, 1 / _SHARP_VARIANCE) @ axes.T
            at = np.clip(at + covariance @ slope, start - 1, start + 1)
        return Offset(at, covariance)

    def _derivatives(self, cross: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The correlation's gradient, and minus its Hessian."""
        down, across = (
            np.exp(2j * np.pi * f * lag) * (2j * np.pi * f) ** np.arange(3)[:, None]
            for f, lag in zip(self._frequencies, at, strict=True)
        )
        d = (down @ cross @ (across * self._doubled).T).real
        return np.array([d[1, 0], d[0, 1]]), -np.array([[d[2, 0], d[1, 1]], [d[1, 1], d[0, 2]]])

    def _surface(self, cross: np.ndarray) -> np.ndarray:
        return fft.irfft2(cross, self._shape, norm="forward")[self._lags].astype(float)

    def _lag(self, index: np.ndarray | np.intp) -> np.ndarray:
        place = np.unravel_index(index, self._remoteness.shape)
        return np.array([lags.flat[at] for lags, at in zip(self._lags, place, strict=True)])

    def _band_means(self, channels: np.ndarray) -> np.ndarray:
        sums = [np.bincount(self._bands.ravel(), each.ravel()) for each in channels]
        return np.array(sums) / self._sizes


def _taper(present: np.ndarray) -> np.ndarray:
    depth = ndimage.distance_transform_edt(np.pad(present, 1))[1:-1]
    rise = np.minimum(depth / (1 + _TAPER_SHARE * len(present)), 1)
    return np.square(np.sin(np.pi / 2 * rise), dtype=np.float32)


def _centred(channels: np.ndarray, window: np.ndarray) -> np.ndarray:
    return channels - (channels * window).sum(axis=(1, 2), keepdims=True) / window.sum()
