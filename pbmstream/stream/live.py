"""A stream's live filter, kept in step with the scan's clock."""

from typing import NamedTuple

import numpy as np

from pbmstream.estimators import methods
from pbmstream.estimators.method import LiveFilter, LiveRows
from pbmstream.stream.frame import Block
from pbmstream.stream.scan import Scan, same_settings
from pbmstream.stream.settings import Settings

SILENT_PIXELS = 256  # without a count, for "no signal"


class Reading(NamedTuple):
    """The filter's state at the last pixel that it saw."""

    dose: float  # NaN while unknown
    dose_std: float
    measured: bool
    signal: bool


class LiveTrack:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._scan: Scan | None = None
        self._filter: LiveFilter | None = None
        self._next = (0, 0)  # the frame and row that would follow without a gap
        self.reading = Reading(np.nan, np.nan, False, True)

    def step(self, block: Block) -> tuple[LiveRows, bool]:
        """Estimate a block's rows and keep that on it. Also say whether the filter advanced."""
        scan = block.scan
        if self._filter is None or self._scan is None or not same_settings(scan, self._scan):
            self._filter, self._next = self._new_filter(scan), (block.frame, block.row)
        self._scan = scan
        skipped = (block.frame - self._next[0]) * scan.rows + block.row - self._next[1]
        if skipped < 0:  # rows from the past, which must not turn the beam's clock back
            rows = self._new_filter(scan).step(block.histograms, 1.0)
        else:
            gap = 1 + scan.flyback_pixels + skipped * (scan.cols + scan.flyback_pixels)
            rows = self._filter.step(block.histograms, min(gap, 1e15))
            self._next = (block.frame, block.rows.stop)
            signal = self._filter.silent_pixels < SILENT_PIXELS
            dose, dose_std = float(rows.dose[-1]), float(rows.dose_std[-1])
            self.reading = Reading(dose, dose_std, self._filter.measured, signal)
        block.live = np.array(rows[:2], np.float32)
        return rows, skipped >= 0

    def _new_filter(self, scan: Scan) -> LiveFilter:
        method, hints = self._settings.method_for(scan), self._settings.hints(scan)
        return methods.live_filter(method, scan.cols, scan.flyback_pixels, hints)
