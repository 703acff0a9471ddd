"""The adaptive live filter under the detector's law, which it learns from the latest rows."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.beam_models.model import BeamHints
from pbmstream.estimators.counts.bursts import burst_moments
from pbmstream.estimators.counts.histograms import Histograms, concatenate
from pbmstream.estimators.detector.calibration import Calibration
from pbmstream.estimators.detector.learning import (
    Evidence,
    Learned,
    learn_detector,
    stated_scale_std,
)
from pbmstream.estimators.detector.sample import conditions_of
from pbmstream.estimators.detector.scale import errors_of, scale_slopes
from pbmstream.estimators.laws.detector import ASSUMED_IDEAL, Detector
from pbmstream.estimators.laws.interface import law_for
from pbmstream.estimators.methods.adaptive_live import AdaptiveLive
from pbmstream.estimators.methods.interface import LiveRows, rescale_rows

_FIRST_BURSTS = 4096  # before the first look at the detector
_GROWTH = 4  # each look waits for this many times the bursts of the last
_LONGEST_WAIT = 524288  # pixels between looks, at the most
_WINDOW = 131072  # the latest pixels, from which a look learns
_DOSE_STRIDE = 32
_UNCHECKED_STD = 0.25  # of the scale, until the first look at the detector
_PROVISIONAL_STD = 0.03  # while a departure this large could hide, it is part of the error bar
_SMALLEST_CHANGE = 0.003
_DOSE_RANGE = 2.0  # a law's tables are built again when the dose has moved by this factor


class _Rows(NamedTuple):
    histograms: Histograms
    lags: np.ndarray
    doses: np.ndarray  # (2, rows, samples): the dose and its error, over the cumulative scale


class LearningLive:
    """It looks at the detector between rows, at fixed counts, so message sizes don't matter.

    A given detector is not learned, but its tables follow the dose and the sizes of the bursts.
    """

    def __init__(
        self, cols: int, flyback: float, hints: BeamHints, calibration: Calibration
    ) -> None:
        self._cols, self._row_gap = cols, 1.0 + flyback
        self._nominal, self._filter = hints.dose, AdaptiveLive(cols, flyback, hints)
        self.recalibrate(calibration)
        self._learns = calibration.detector is None
        self._detector = calibration.detector or ASSUMED_IDEAL
        self._scale, self._scale_std = 1.0, _UNCHECKED_STD * self._learns
        self._looks = self._learns or not self._detector.is_ideal
        self._awaits_tables = not self._detector.is_ideal
        self._tabulated = (0.0, 0)  # the dose and the counts that the law's tables were built for
        self._window: deque[_Rows] = deque()
        self._window_rows = self._rows_waited = self._bursts = 0
        self._next_look = _FIRST_BURSTS

    def recalibrate(self, calibration: Calibration) -> None:
        self._calibration = calibration
        if self._nominal:
            self._filter.expect(self._nominal / calibration.dose_factor)

    def step(self, histograms: Histograms, lags: np.ndarray, gap: float) -> LiveRows:
        if not self._looks:
            return self._read(histograms, gap)
        parts, done, cols = [], 0, self._cols
        while done < len(lags):
            if self._bursts >= self._next_look or self._rows_waited * cols >= _LONGEST_WAIT:
                self._look()
            rows = (
                1
                if self._awaits_tables
                else self._rows_to_next_look(histograms.bursts[done * cols :])
            )
            part = histograms.part(done * cols, (done + rows) * cols)
            if self._awaits_tables:
                self._tabulate_for(part)
            parts.append(self._read(part, self._row_gap if done else gap, lags[done : done + rows]))
            done += rows
        return (
            parts[0]
            if len(parts) == 1
            else LiveRows(*map(np.concatenate, zip(*parts, strict=True)))
        )

    def _rows_to_next_look(self, bursts: np.ndarray) -> int:
        cols = self._cols
        rows = min(len(bursts) // cols, -(-_LONGEST_WAIT // cols) - self._rows_waited)
        if rows > 1:
            counted = bursts[: rows * cols].reshape(rows, cols).sum(axis=1).cumsum()
            rows = min(rows, int(np.searchsorted(counted, self._next_look - self._bursts)) + 1)
        return rows

    def _read(self, histograms: Histograms, gap: float, lags: np.ndarray | None = None) -> LiveRows:
        rows = self._filter.step(histograms, gap)
        if lags is not None:
            self._remember(histograms, lags, rows)
        scale_std = math.hypot(self._scale_std, self._calibration.scale_std)
        rows.scale.fill(self._scale)
        rescale_rows(rows, self._calibration.dose_factor, scale_std, bool(self._nominal))
        return rows

    def _remember(self, histograms: Histograms, lags: np.ndarray, rows: LiveRows) -> None:
        doses = np.array([layer.reshape(-1, self._cols)[:, ::_DOSE_STRIDE] for layer in rows[1:3]])
        doses[:, rows.measured == 0] = np.nan
        self._window.append(_Rows(histograms, lags, doses / self._scale))
        self._window_rows += len(lags)
        self._rows_waited += len(lags)
        self._bursts += int(histograms.bursts.sum())
        while (self._window_rows - len(self._window[0].lags)) * self._cols >= _WINDOW:
            self._window_rows -= len(self._window.popleft().lags)

    def _evidence(self) -> Evidence | None:
        histograms, lags, doses = zip(*self._window, strict=True)
        old = max(self._window_rows + (-_WINDOW // self._cols), 0)
        counts = concatenate(
            [histograms[0].part(old * self._cols, histograms[0].pixels), *histograms[1:]]
        )
        dose, dose_std = np.concatenate(doses, axis=1)[:, old:].reshape(2, -1) * self._scale
        known, moments = np.isfinite(dose), burst_moments(counts)
        if moments is None or not known.any():
            return None
        return Evidence(counts, np.concatenate(lags)[old:], moments, dose[known], dose_std[known])

    def _look(self) -> None:
        self._rows_waited = 0
        if (evidence := self._evidence()) is None:  # as while the beam is blanked
            self._next_look = self._bursts + max(self._next_look // _GROWTH**3, _FIRST_BURSTS)
            return
        self._next_look = _GROWTH * self._bursts
        if self._learns:
            self._take_up(learn_detector(evidence, read_under=self._detector), evidence)
        if not self._detector.is_ideal:
            self._tabulate_for(evidence.histograms)

    def _take_up(self, learned: Learned, evidence: Evidence) -> None:
        old, new, self._scale_std = self._detector, learned.detector, learned.scale_std
        early = self._window_rows * self._cols < _WINDOW
        if new.is_ideal and old.is_ideal and not early:
            return
        conditions = conditions_of(evidence.histograms, evidence.moments, new)
        if new.is_ideal and early:
            hidden = stated_scale_std(new, conditions, errors_of(new))
            self._scale_std = max(self._scale_std, hidden * (hidden > _PROVISIONAL_STD))
        if new.is_ideal and old.is_ideal:
            return
        if not (
            early or learned.resolved or new.tail
        ):  # a dim stretch says nothing against the law
            self._scale_std = max(self._scale_std, _PROVISIONAL_STD)
            return
        shift = scale_slopes(new, conditions).shift(old, new)
        if abs(shift) < _SMALLEST_CHANGE and new.is_ideal == old.is_ideal:
            return
        # The slopes are exact for a small change, and the moments for a large one.
        read = np.square(evidence.dose).sum() / evidence.dose.sum()
        self._adopt(new, math.exp(shift) if abs(shift) < 0.1 else conditions.dose / read)

    def _adopt(self, detector: Detector, factor: float) -> None:
        self._detector, self._scale, self._tabulated = detector, self._scale * factor, (0.0, 0)
        self._filter.rescale(factor)
        if detector.is_ideal:
            self._filter.use(None)

    def _tabulate_for(self, histograms: Histograms) -> None:
        if (moments := burst_moments(histograms)) is None:
            return
        conditions, (dose, counts) = (
            conditions_of(histograms, moments, self._detector),
            self._tabulated,
        )
        if (
            not dose / _DOSE_RANGE < conditions.dose < dose * _DOSE_RANGE
            or conditions.largest_count >= counts
        ):
            self._filter.use(law_for(self._detector, conditions))
            self._tabulated, self._awaits_tables = (conditions.dose, conditions.counts), False
