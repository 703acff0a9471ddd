"""The live filter for analogue rows, which learns the law of the noise from the latest of them."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from pbmstream.estimators.analogue import diagnostics
from pbmstream.estimators.analogue.bands import MEAN, SETTLED_MEAN, PixelNoise, bands_of
from pbmstream.estimators.analogue.boxes import Boxes
from pbmstream.estimators.analogue.gain_choice import separate
from pbmstream.estimators.analogue.law_fit import LawFit, fit_law
from pbmstream.estimators.analogue.live_row import read_row
from pbmstream.estimators.analogue.neighbours import neighbour_reach
from pbmstream.estimators.analogue.readings import DOSE, LINEAR, QUADRATIC, SUMS
from pbmstream.estimators.analogue.scale import MOST_ERROR, dose_scale
from pbmstream.estimators.analogue.separation import LEAST_DOSE, NoiseFrame, pool_starts
from pbmstream.estimators.beam_models import forward_filter
from pbmstream.estimators.beam_models.model import BeamHints, pixel_steps
from pbmstream.estimators.detector.calibration import Calibration
from pbmstream.estimators.jit import brief_kernel, kernel
from pbmstream.estimators.methods.interface import UNMEASURED_SPREAD, LiveRows

_FIRST_LOOK = 4096  # pixels; each later look waits for as many again as have come
_LONGEST_WAIT = 1 << 16  # pixels between looks, at the most
_WINDOW = 1 << 18  # the latest pixels, from which the law is learned
_EARLY_ERROR = 0.15  # a law that is less sure is not taken up while more pixels would soon help
_FEWEST_GROUPS = 32  # rows, whose scatter gives the law's error
# A two-sided CUSUM of how far each row's noise follows its contrast, in standard deviations. It
# finds a gain that has halved within ten rows, and errs about once in ten million.
_GAIN_SLACK, _GAIN_LIMIT = 0.4, 20.0
_SUSPECT_ROW = 4.5  # standard deviations: one such row may already be at another gain


class AnalogueLive:
    """A live filter that refits the noise law at fixed pixel counts, whatever the message sizes.

    The law lasts through a flat stretch of the specimen, and is learned afresh if the gain changes.
    """

    def __init__(
        self, cols: int, n: int, flyback: float, hints: BeamHints, calibration: Calibration
    ) -> None:
        self._cols, self._n, self._flyback, self._hints = cols, n, flyback, hints
        self._calibration, self._footing, self._silent = calibration, 1.0, 0
        self._last_dose = math.nan  # under the law before, if there was one
        self._boxes: Boxes | None = None
        self._forget()

    @property
    def electron_volts(self) -> float:
        """It is 0 while there is no law."""
        return self._fit.law.electron_volts if self._fit else 0.0

    def recalibrate(self, calibration: Calibration) -> None:
        self._calibration = calibration
        if self._fit:
            self._adopt(self._fit)

    def step(
        self, noise: PixelNoise, boxes: Boxes, mirrored: np.ndarray, gap: float
    ) -> tuple[LiveRows, np.ndarray]:
        """As `LiveFilter.step`, and each pixel's total too. `mirrored` is for each row."""
        if boxes is not self._boxes:
            self._boxes, self._spread = boxes, diagnostics.blanked_spread(boxes, self._n)
        cols, lit = self._cols, diagnostics.lit_signal(noise, self._spread)
        output, by_row = np.empty((3, noise.pixels)), np.empty((4, len(mirrored)))
        quiet_ends = _quiet_ends(lit, cols).tolist()
        for row, flipped in enumerate(mirrored.tolist()):
            span = slice(row * cols, (row + 1) * cols)
            if self._seen >= self._next_look:
                self._look(boxes)
            self._seen += cols
            self._silent = quiet_ends[row] + (self._silent if quiet_ends[row] == cols else 0)
            measured = self._fit is not None
            if self._fit:
                lit[span] /= self._fit.law.electron_volts
                scale_std = self._read(noise.values[span], boxes, flipped, gap, output[:, span])
            else:
                scale_std = self._hold(noise.values[span], flipped, output[:, span])
                lit[span] *= self._hints.dose or 1
            by_row[:, row] = measured, self._silent, scale_std, self._footing
            gap = 1 + self._flyback
        return LiveRows(*output, *by_row), lit

    def _forget(self) -> None:
        self._fit: LawFit | None = None
        rows = max(_WINDOW // self._cols, _FEWEST_GROUPS)
        self._held: deque[tuple[np.ndarray, bool]] = deque(maxlen=max(rows // 4, 4))
        self._sums: deque[np.ndarray] = deque(maxlen=rows)
        self._seen, self._next_look = 0, max(_FIRST_LOOK, 4 * self._cols)
        self._rise = self._fall = 0.0

    def _hold(self, values: np.ndarray, mirrored: bool, output: np.ndarray) -> float:
        """Keep a row to learn the law from, and output its signal in place of the yield.

        The first rows get NaN instead, since a law may soon be found.
        """
        self._held.append((values, mirrored))
        nominal = self._hints.dose or math.nan
        output[0] = values[:, MEAN] if self._seen > _LONGEST_WAIT // 4 else np.nan
        output[1], output[2] = nominal, UNMEASURED_SPREAD * nominal
        return 0.0

    def _look(self, boxes: Boxes) -> None:
        self._next_look = self._seen + min(self._seen, _LONGEST_WAIT)
        if self._fit is None:
            self._learn(boxes)
        elif len(self._sums) >= _FEWEST_GROUPS:
            self._refit(self._fit, boxes)

    def _learn(self, boxes: Boxes) -> None:
        values, mirrored = map(np.array, zip(*self._held, strict=True))
        steps = pixel_steps(np.arange(len(values)), self._cols, self._flyback)
        frame = NoiseFrame(PixelNoise(np.concatenate(values)), steps, mirrored, boxes, self._n)
        if diagnostics.obstacle(frame):
            return
        found = separate(frame, self._hints, self._calibration.noise)[0]
        allowed = MOST_ERROR if self._seen >= _LONGEST_WAIT else _EARLY_ERROR
        if found.fit is None or found.fit.error > allowed:
            return
        # If the dose is close to that under the last law, probably only the gain has changed.
        # The ratio then goes into `_footing`, so that dose / footing stays continuous.
        if abs(math.log(found.mean / self._last_dose)) < 3 * found.fit.error:
            self._footing *= found.mean / self._last_dose
        self._filter = forward_filter.ForwardFilter(replace(self._hints, dose=None))
        _start(self._filter.states, float(found.dose[-1]))
        self._mean, self._typical = found.mean, found.typical
        self._bright_dose = found.mean  # `_mean`, at the last row that was not dim
        self._last_dim_error = 0.0
        self._signal = float(values[-1, :, MEAN].mean())  # of the latest rows, as `_mean` is
        self._above = values[-1, :, SETTLED_MEAN][:: -1 if mirrored[-1] else 1] / found.dose[-1]
        self._edges = np.append(pool_starts(self._cols, found.mean), self._cols)
        self._held.clear()
        self._adopt(found.fit)

    def _refit(self, old: LawFit, boxes: Boxes) -> None:
        sums, profile = np.concatenate(self._sums), self._calibration.noise
        known = profile.shape if profile else None
        fit = fit_law(sums, old.law, bands_of(boxes, self._n), self._n, known, earlier=old)
        if fit is None or fit.error > 1.5 * old.error:  # a flat stretch teaches less than is known
            return
        dose = max((self._mean + old.law.burst[-1]) * fit.factor - fit.law.burst[-1], LEAST_DOSE)
        change, self._mean = dose / self._mean, dose
        sums[..., QUADRATIC] /= fit.factor
        sums[..., DOSE] *= change
        self._sums = deque(sums[:, None], maxlen=self._sums.maxlen)
        self._filter.rescale(change)
        self._footing, self._typical = self._footing * change, self._typical / change
        self._above /= change
        self._adopt(fit)

    def _adopt(self, fit: LawFit) -> None:
        self._fit, self._scale = fit, dose_scale(fit, self._mean, self._calibration)
        if self._hints.pin and self._hints.dose:
            self._scale = self._scale._replace(factor=self._hints.dose / self._mean, std=0.0)

    def _read(
        self, values: np.ndarray, boxes: Boxes, mirrored: bool, gap: float, output: np.ndarray
    ) -> float:
        """Fill (η, dose, dose_std) for a row. Return the scale's error."""
        assert self._fit is not None
        states, sums = self._filter.states, np.zeros((1, 2, SUMS))
        states[0]["lag"] += gap - 1
        above = np.ascontiguousarray(self._above[::-1]) if mirrored else self._above
        if boxes.unscanned:  # The pixels just before each one stand in for the row above.
            earlier = np.roll(values[:, SETTLED_MEAN], neighbour_reach(self._mean) + 1)
            above = (earlier / self._mean).astype(above.dtype)
        law, ceiling = self._fit.law, boxes.ceiling_volts or np.inf
        law = law if law.ceiling == ceiling else law._replace(ceiling=ceiling)
        above_dose = self._mean if boxes.unscanned else 0.0
        context = above_dose, self._typical, neighbour_reach(self._mean), boxes.stepped, self._edges
        row = np.empty((3, self._cols))
        surprise, signal, last = read_row(
            values, law, above, *context, states, self._filter.history, sums, row
        )
        self._above = np.ascontiguousarray(above[::-1]) if mirrored else above
        self._filter.learn_when_due()
        self._sums.append(sums)
        self._rise = max(self._rise + surprise - _GAIN_SLACK, 0.0)
        self._fall = max(self._fall - surprise - _GAIN_SLACK, 0.0)
        factor, scale_std = self._scale.factor, self._scale.std
        suspect = abs(surprise) > _SUSPECT_ROW or max(self._rise, self._fall) > _GAIN_LIMIT / 2
        doubt = _opposed(last / self._mean, signal / max(self._signal, 1e-300))
        error = math.hypot(scale_std, UNMEASURED_SPREAD if suspect else doubt)
        self._allow_for_dimness(row, _dim_error(self._fit, sums[0, 0]))
        output[:] = _scaled(row, factor, error)
        if not suspect:
            self._mean = 0.9 * self._mean + 0.1 * last
            if doubt < self._fit.error:  # or else this row may already be at another gain
                self._last_dose = self._mean
            self._signal = 0.9 * self._signal + 0.1 * signal
        elif max(self._rise, self._fall) > _GAIN_LIMIT:
            self._forget()
        return scale_std

    def _allow_for_dimness(self, row: np.ndarray, error: float) -> None:
        """A dose that has sagged is no surer for that, and takes a row to come back."""
        if wider := max(error, self._last_dim_error):
            row[2] += (wider * max(self._bright_dose, row[1, -1])) ** 2
        else:
            self._bright_dose = self._mean
        self._last_dim_error = error


def _dim_error(fit: LawFit, sums: np.ndarray) -> float:
    """A row's relative error beyond the usual: that of one electron's size, over the yield."""
    shot, error = fit.law.electron_volts * float(sums[LINEAR]), fit.yield_error
    if not shot > 0:
        return 0.0
    # The yield that was read is off by as much, so it is taken at the low end.
    return max(error / max(float(sums[QUADRATIC]) / shot - error, error) - 2 * fit.error, 0.0)


def _opposed(dose_ratio: float, signal_ratio: float) -> float:
    """How far the dose and the signal have moved in opposite ways, as a share.

    A beam moves both alike. A change of the gain moves them apart, rows before the CUSUM is sure.
    """
    if (dose_ratio - 1) * (signal_ratio - 1) >= 0:
        return 0.0
    return min(abs(dose_ratio - 1), abs(signal_ratio - 1))


@brief_kernel
def _quiet_ends(lit: np.ndarray, cols: int) -> np.ndarray:
    """How many pixels with no signal end each row."""
    ends = np.zeros(len(lit) // cols, np.int64)
    for row in range(len(ends)):
        while ends[row] < cols and lit[(row + 1) * cols - 1 - ends[row]] == 0:
            ends[row] += 1
    return ends


@brief_kernel
def _scaled(row: np.ndarray, factor: float, error: float) -> np.ndarray:
    """Turn (η, dose, its variance) into (η, dose, dose_std) on the calibrated scale, in place."""
    for col in range(row.shape[1]):
        row[2, col] = factor * np.sqrt(row[2, col] + (error * row[1, col]) ** 2)
        row[0, col] /= factor
        row[1, col] *= factor
    return row


@kernel
def _start(states: np.ndarray, level: float) -> None:
    """The level has just been measured. Left as open as a guess, one dim row could throw it far."""
    forward_filter.start(states, level)
    states[0]["level_var"] = states[0]["ripple_var"]
