"""A stream's live filter, kept in step with the scan's clock."""

from typing import NamedTuple

import numpy as np

from pbmstream.estimators.diagnostics.dwell_profile import PARTS, lopsided_rows
from pbmstream.estimators.methods import selection
from pbmstream.estimators.methods.interface import LiveFilter, LiveRows
from pbmstream.frames.frame import Block
from pbmstream.frames.settings import Settings
from pbmstream.protocol.scan import Scan, same_settings

SILENT_PIXELS = 256  # without a count, for "no signal"
_FOR_EVER = 1e9  # dwells: a gap after which the beam is unknown, however much longer it is


class Reading(NamedTuple):
    """The filter's state at the end of a row."""

    dose: float  # NaN while unknown
    dose_std: float
    measured: bool
    signal: bool
    scale_std: float = 0.0  # part of `dose_std`
    scale: float = 1.0  # see LiveRows


class LiveTrack:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._scan: Scan | None = None
        self._filter: LiveFilter | None = None
        self._next = (0, 0)  # the frame and row that would follow without a gap
        self._profile = np.zeros(PARTS)
        self.reading = Reading(np.nan, np.nan, False, True)  # at the latest row

    def step(self, block: Block) -> tuple[LiveRows, list[Reading] | None]:
        """Estimate a block's rows and keep that on it. Also give each row's reading.

        Rows from the past must not turn the beam's clock back: they get a filter of their own,
        and no readings.
        """
        scan, readings = block.scan, None
        if self._filter is None or self._scan is None or not same_settings(scan, self._scan):
            self._filter, self._next = self._new_filter(scan), (block.frame, block.row)
        self._scan = scan
        skipped = (block.frame - self._next[0]) * scan.rows + block.row - self._next[1]
        if skipped < 0:
            rows = self._new_filter(scan).step(block.histograms, block.lags, 1.0)
        else:
            gap = 1 + scan.flyback_pixels + skipped * (scan.cols + scan.flyback_pixels)
            rows = self._filter.step(block.histograms, block.lags, min(gap, _FOR_EVER))
            lopsided = lopsided_rows(self._profile, block.profiles, scan.subacquisitions)
            if lopsided.any():
                hints = self._settings.hints(scan)
                unmeasured = selection.unmeasured_rows(block.histograms, scan.cols, hints)
                for ours, theirs in zip(rows, unmeasured, strict=True):
                    np.copyto(ours, theirs, where=lopsided.repeat(len(ours) // len(lopsided)))
            ends = slice(scan.cols - 1, None, scan.cols)
            columns = (
                rows.dose[ends],
                rows.dose_std[ends],
                rows.measured,
                rows.silent_pixels,
                rows.scale_std,
                rows.scale,
            )
            readings = [
                Reading(dose, dose_std, bool(measured), silent < SILENT_PIXELS, scale_std, scale)
                for dose, dose_std, measured, silent, scale_std, scale in zip(
                    *[c.tolist() for c in columns], strict=True
                )
            ]
            self._next, self.reading = (block.frame, block.rows.stop), readings[-1]
        block.live = np.array(rows[:2], np.float32)
        return rows, readings

    def _new_filter(self, scan: Scan) -> LiveFilter:
        method, hints = self._settings.method_for(scan), self._settings.hints(scan)
        return selection.live_filter(
            method, scan.cols, scan.flyback_pixels, hints, self._settings.calibration(scan)
        )
