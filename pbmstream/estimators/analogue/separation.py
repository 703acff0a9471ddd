"""Alternate between the law of the noise and the dose along the scan, until both hold."""

import math
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.analogue.bands import (
    BANDS,
    POWERS,
    SETTLED_MEAN,
    SQUARE,
    Bands,
    PixelNoise,
    bands_of,
)
from pbmstream.estimators.analogue.boxes import Boxes
from pbmstream.estimators.analogue.law_fit import LawFit, fit_law
from pbmstream.estimators.analogue.neighbours import contrast_of, neighbour_means, neighbour_reach
from pbmstream.estimators.analogue.readings import (
    LEFT_OUT,
    SUMS,
    NoiseLaw,
    leave_out_cliffs,
    read_noise,
)
from pbmstream.estimators.beam_models.model import BeamHints
from pbmstream.estimators.beam_models.smoother import Readings, smooth
from pbmstream.estimators.beam_models.wander_fit import Fit, fit_beam
from pbmstream.estimators.detector.calibration import NoiseShape
from pbmstream.estimators.jit import kernel, unsigned

_MOST_ROUNDS = 10
_SETTLED = 0.004  # To converge, a round must change the mean dose by less than about this share.
_SETTLED_TRACK = 0.02  # It must also change the dose along the scan by less than this relative RMS.
_GROUPS = 256  # of pixels, whose scatter gives the law's error
_FIT_SAMPLES = 8192
_GUESS_PIXELS = 65536  # enough for a first guess at the law
_POOL_PARTICLES = 60  # in a reading, which is then nearly normal
_POOL_RANGE = (4, 128)  # pixels
_GLITCH_SIGMAS = 6.0  # a reading further out than this is interference
_DISPERSION_RANGE = (0.8, 2.0)
_FASTEST_CHANGE = 3.0  # of the dose in one round, which keeps it positive
_DIMMEST_YIELD = 0.01
LEAST_DOSE = 0.02  # particles a pixel
FEWEST_PIXELS = 256


class NoiseFrame(NamedTuple):
    """All that is kept of a frame's analogue rows, in acquisition order."""

    noise: PixelNoise
    steps: np.ndarray  # the dwells from each pixel's predecessor to it
    mirrored: np.ndarray  # of each row, whether it was scanned right to left
    boxes: Boxes
    n: int  # boxes in a pixel
    exposed: np.ndarray | None = None  # of a milling pattern: the pixels that had the beam

    @property
    def bands(self) -> Bands:
        return bands_of(self.boxes, self.n)


def pool_starts(cols: int, dose: float) -> np.ndarray:
    """The first pixel of each of a row's readings."""
    size = min(max(round(_POOL_PARTICLES / dose), _POOL_RANGE[0]), _POOL_RANGE[1])
    pools = max(round(cols / size), 1)
    return np.arange(pools) * cols // pools


@kernel
def pool_readings(
    score: np.ndarray, information: np.ndarray, edges: np.ndarray, dose: np.ndarray, out: Readings
) -> None:
    """Fill in a reading for each pool between `edges`, whose working dose is `dose`."""
    for pool in range(len(edges) - 1):
        total = weight = 0.0
        for pixel in range(unsigned(edges[pool]), unsigned(edges[pool + 1])):
            total, weight = total + score[pixel], weight + information[pixel]
        limit = _GLITCH_SIGMAS * np.sqrt(weight) + weight * dose[pool]
        out.dose[pool] = dose[pool] + min(max(total, -limit), limit) / max(weight, 1e-300)
        out.information[pool] = weight


class Separation:
    """`fit` is None if the pixels show no shot noise. `dose` has a value for each reading."""

    dose: np.ndarray
    typical: float  # the signal over the dose
    expected: np.ndarray  # each pixel's signal by its neighbours, or LEFT_OUT

    def __init__(
        self,
        frame: NoiseFrame,
        hints: BeamHints,
        known: NoiseShape | None = None,
        electron_volts: float | None = None,
    ) -> None:
        self._frame, self._hints, self._known = frame, hints, (known, electron_volts)
        self._cols = frame.noise.pixels // len(frame.mirrored)
        self._signal = frame.noise.values[:, SETTLED_MEAN].astype(float)
        self._times = np.cumsum(frame.steps, dtype=float)
        self.score, self.information = np.empty((2, frame.noise.pixels))
        self.fit: LawFit | None = None
        self.beam: Fit | None = None
        self.mean_variance, self.converged, self._reach = 0.0, False, 0
        self.law, self.mean = _first_guess(frame)
        if self.mean > 0 and frame.noise.pixels >= FEWEST_PIXELS:
            self._pool(np.full(frame.noise.pixels, self.mean))
            self._alternate()

    def per_pixel(self, pooled: np.ndarray) -> np.ndarray:
        return np.repeat(pooled, self.sizes)

    def take_readings(self) -> None:
        self._read(self.per_pixel(self.dose), np.zeros((0, 2, SUMS)))
        edges = np.append(self.starts, len(self.score))
        pool_readings(self.score, self.information, edges, self.dose, self.readings)

    def contrast_along_rows(self) -> float:
        """The signal's relative spread within its rows. Noise cancels, as `expected` lacks it."""
        signal = self._signal.reshape(-1, self._cols)
        expected = np.where(self.expected > LEFT_OUT, self.expected, self._signal)
        along = (signal - signal.mean(axis=1, keepdims=True)).ravel()
        shared = np.einsum("i,i", along, expected) / signal.size
        return math.sqrt(max(shared, 0)) / signal.mean()

    def dim_errors(self) -> np.ndarray:
        """For each reading, the track's relative error from dim stretches of the specimen.

        An error in one electron's size moves a reading by that error over the yield.
        """
        assert self.fit is not None
        signal = _pool_means(np.maximum(self.expected, 0), self.starts)
        yields = signal / (self.law.electron_volts * self.mean)
        levers = 1 / np.maximum(yields, _DIMMEST_YIELD)
        usual = np.average(levers, weights=self.readings.information + 1e-300)
        return self.fit.yield_error * np.maximum(self._tracked(levers) - usual, 0)

    def _alternate(self) -> None:
        frame, groups = self._frame, min(_GROUPS, self._frame.noise.pixels // 8)
        for number in range(_MOST_ROUNDS):
            dose = self.per_pixel(self.dose)
            # Under a steady dose the neighbours stay as they are, but for a moving beam's cliffs.
            if self.beam or not frame.boxes.stepped or neighbour_reach(self.mean) != self._reach:
                self._look_around(dose)
            self.sums = np.zeros((groups, 2, SUMS))
            self._read(dose, self.sums)
            fit = fit_law(self.sums, self.law, frame.bands, frame.n, *self._known, self.fit)
            self.fit = fit
            if fit is None:
                return
            dose = (self.dose + self.law.burst[-1]) * fit.factor - fit.law.burst[-1]
            dose = np.maximum(dose, np.maximum(self.dose / _FASTEST_CHANGE, LEAST_DOSE))
            change = float(dose.mean() / self.dose.mean())
            self.law, self.dose, self.mean = fit.law, dose, self.mean * change
            self.typical /= change
            if number < 2:  # first find the law's rough size, under a steady beam
                self._pool(self.per_pixel(self.dose))
                continue
            self.take_readings()
            self._match_scatter()
            moved = self._smooth()
            self.converged = abs(change - 1) < _SETTLED + fit.error / 4 and moved < _SETTLED_TRACK
            if self.converged:
                return

    def _match_scatter(self) -> None:
        """Scale the weights to the scatter seen, or the beam's fit may take noise for flicker."""
        seen = np.einsum("i,i", self.score, self.score) / max(self.information.sum(), 1e-300)
        dispersion = float(np.clip(seen * self.law.dispersion, *_DISPERSION_RANGE))
        for information in (self.information, self.readings.information):
            information *= self.law.dispersion / dispersion
        self.law = self.law._replace(dispersion=dispersion)

    def _pool(self, dose: np.ndarray) -> None:
        rows = np.arange(0, len(dose), self._cols)
        self.starts = (rows[:, None] + pool_starts(self._cols, self.mean)).ravel()
        self.sizes = np.diff(self.starts, append=len(dose))
        times = _pool_means(self._times, self.starts)
        steps = np.diff(times, prepend=times[0] - 1).astype(np.float32)
        self.dose, self.variance = dose[self.starts], np.zeros(len(steps))
        self.readings = Readings(np.zeros(len(steps)), np.zeros(len(steps)), steps)

    def _read(self, dose: np.ndarray, sums: np.ndarray) -> None:
        given = self.expected, dose, self._contrast
        read_noise(self._frame.noise.values, self.law, *given, self.score, self.information, sums)

    def _look_around(self, dose: np.ndarray) -> None:
        """The signal that each pixel's neighbours expect of it, and its contrast.

        The contrast comes from other rows, over their own dose: a pixel's own row shares whatever
        the track has missed of the beam, which would pass for contrast. With no scan, only its
        own row has the same part of the specimen.
        """
        reach = self._reach = neighbour_reach(self.mean)
        brightness = self._as_seen(self._signal / dose)
        exposed, unscanned = self._frame.exposed, self._frame.boxes.unscanned
        if exposed is None:
            self.typical = max(float(np.abs(brightness).mean()), 1e-300)
            expected, around = neighbour_means(brightness, reach, unscanned)
        else:  # Blank neighbours say nothing of the specimen.
            lit = self._as_seen(exposed)
            self.typical = max(float(np.abs(brightness[lit]).mean()), 1e-300)
            sums, shares = (
                neighbour_means(a, reach, unscanned) for a in (brightness * lit, 1.0 * lit)
            )
            expected, around = np.where(shares > 0, sums / np.maximum(shares, 1e-9), self.typical)
        self.expected = self._as_seen(expected).ravel()
        self.expected *= dose
        if not self._frame.boxes.stepped:
            shape = (-1, self._cols)
            signal, expected = self._signal.reshape(shape), self.expected.reshape(shape)
            leave_out_cliffs(signal, self.law, self.mean, expected)
        if exposed is not None:
            self.expected[~exposed] = LEFT_OUT
        self._contrast = contrast_of(self._as_seen(around).ravel(), self.typical)
        self.contrast_spread = 4 * _spread(self._contrast)  # about that of the log yield
        self._contrast -= self._absorbed(self._contrast)

    def _absorbed(self, contrast: np.ndarray) -> np.ndarray:
        """The part of the contrast that the beam's track could explain as well."""
        # With no scan, a lasting change of the specimen may well come with one of the beam.
        if self.beam is None or self._frame.boxes.unscanned:
            weights = np.square(1 - contrast) * (self.expected > LEFT_OUT)
            weights = weights.reshape(-1, self._cols) + 1e-12
            rows = np.average(contrast.reshape(-1, self._cols), axis=1, weights=weights)
            return np.repeat(rows, self._cols)
        pooled = _pool_means(self.information * contrast, self.starts) * self.sizes
        return self.per_pixel(self._tracked(pooled / np.maximum(self.readings.information, 1e-300)))

    def _tracked(self, pooled: np.ndarray) -> np.ndarray:
        """What the beam's track would take up of this pattern in the readings."""
        beam, space = self.beam, np.empty((4, len(pooled)))
        assert beam is not None
        smooth(
            self.readings._replace(dose=pooled), 0.0, beam.variance * beam.noise, beam.correlation,
            beam.noise, True, space[0], space[1], space[2:],
        )  # fmt: skip
        return space[0]

    def _as_seen(self, values: np.ndarray) -> np.ndarray:
        """From acquisition order to an image, or back."""
        image, mirrored = values.reshape(-1, self._cols), self._frame.mirrored
        return np.where(mirrored[:, None], image[:, ::-1], image) if mirrored.any() else image

    def _smooth(self) -> float:
        """Return the relative RMS change of the dose."""
        hints, space = self._hints, np.empty((3, len(self.dose)))
        self.beam = beam = fit_beam(self.readings, self.mean, hints, _FIT_SAMPLES, self.beam)
        mean, self.mean_variance = smooth(
            self.readings, self.mean, beam.variance * beam.noise, beam.correlation, beam.noise,
            True, space[0], self.variance, space[1:],
        )  # fmt: skip
        dose = np.maximum(space[0], self.dose / _FASTEST_CHANGE)
        moved = math.sqrt(np.square(dose - self.dose).sum() / np.square(dose).sum())
        self.dose, self.mean = dose, max(mean, self.mean / _FASTEST_CHANGE)
        return moved


@kernel
def _pool_means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    means = np.empty(len(starts))
    for pool in range(len(starts)):
        stop, total = starts[pool + 1] if pool + 1 < len(starts) else len(values), 0.0
        for pixel in range(unsigned(starts[pool]), unsigned(stop)):
            total += values[pixel]
        means[pool] = total / (stop - starts[pool])
    return means


def _spread(values: np.ndarray) -> float:
    return math.sqrt(max(np.einsum("i,i", values, values) / len(values) - values.mean() ** 2, 0))


def _first_guess(frame: NoiseFrame) -> tuple[NoiseLaw, float]:
    """The law and the dose if the particles made half of the noise. A dose of 0 if none is seen."""
    bands, boxes, values = frame.bands, frame.boxes, frame.noise.values
    values = values if frame.exposed is None else values[frame.exposed]
    means = values[:: len(values) // _GUESS_PIXELS | 1].mean(axis=0, dtype=float)
    floor = bands.of_noise(boxes.dark_noise) + boxes.volts_per_step**2 / 12
    powers, signal = np.maximum(means[POWERS:] - floor[:BANDS], 0), means[SETTLED_MEAN]
    law = NoiseLaw(floor, np.zeros(0), np.zeros(0), bands.freedom, boxes.ceiling_volts or np.inf)
    if not (signal > 0 and powers[1] > 0):
        return law, 0.0
    burst = np.append(frame.n * powers / powers[1], frame.n / len(bands.basis))
    half = powers[1] / frame.n / 2
    law = law._replace(burst=burst, shot=np.full(BANDS + 1, half / signal))
    return law, max(means[SQUARE] / half - burst[-1], 1.0)
