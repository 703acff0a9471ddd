"""A stream's live filter, kept in step with the scan's clock."""

from typing import NamedTuple

import numpy as np

from pbmstream.estimators.analogue.live import AnalogueLive
from pbmstream.estimators.diagnostics.dwell_profile import PARTS, lopsided_rows
from pbmstream.estimators.methods import selection
from pbmstream.estimators.methods.interface import LiveFilter, LiveRows
from pbmstream.frames.frame import AnalogueBlock, Block
from pbmstream.frames.settings import Resolved, Settings
from pbmstream.protocol.scan import Scan, mirrored_rows, same_settings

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
    resolved: Resolved  # the settings for the latest rows
    _filter: LiveFilter | AnalogueLive

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._scan: Scan | None = None
        self._next = (0, 0)  # the frame and row that would follow without a gap
        self._profile = np.zeros(PARTS)
        self.reading = Reading(np.nan, np.nan, False, True)  # at the latest row

    def step(self, block: Block) -> tuple[LiveRows, list[Reading] | None]:
        """Estimate a block's rows and keep that on it. Also give each row's reading.

        Rows from the past must not turn the beam's clock back: they get a filter of their own,
        and no readings.
        """
        scan, readings = block.scan, None
        self._follow(block)
        skipped = (block.frame - self._next[0]) * scan.rows + block.row - self._next[1]
        if skipped < 0:
            rows = _step(self._new_filter(), block, 1.0)
        else:
            gap = 1 + scan.flyback_pixels + skipped * (scan.cols + scan.flyback_pixels)
            rows = _step(self._filter, block, min(gap, _FOR_EVER))
            if not isinstance(block, AnalogueBlock):
                self._disown_lopsided(block, rows)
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

    def _disown_lopsided(self, block: Block, rows: LiveRows) -> None:
        lopsided = lopsided_rows(self._profile, block.profiles, block.scan.subacquisitions)
        if lopsided.any():
            hints = self.resolved.hints
            unmeasured = selection.unmeasured_rows(block.histograms, block.scan.cols, hints)
            for ours, theirs in zip(rows, unmeasured, strict=True):
                np.copyto(ours, theirs, where=lopsided.repeat(len(ours) // len(lopsided)))

    def _follow(self, block: Block) -> None:
        """Other settings need a new filter. Another dose factor only changes how it is read."""
        scan, last = block.scan, self._scan
        if last is None or not same_settings(scan, last):
            self.resolved = self._settings.resolve(scan)
            self._filter, self._next = self._new_filter(), (block.frame, block.row)
        elif scan.conversion.correction != last.conversion.correction:
            self.resolved = self._settings.resolve(scan)
            self._filter.recalibrate(self.resolved.calibration)
        self._scan = scan

    def _new_filter(self) -> LiveFilter | AnalogueLive:
        scan, method, hints, calibration, *_ = self.resolved
        if scan.conversion.boxes:
            n = scan.subacquisitions
            return AnalogueLive(scan.cols, n, scan.flyback_pixels, hints, calibration)
        return selection.live_filter(method, scan.cols, scan.flyback_pixels, hints, calibration)


def _step(live: LiveFilter | AnalogueLive, block: Block, gap: float) -> LiveRows:
    if not isinstance(live, AnalogueLive):
        return live.step(block.histograms, block.lags, gap)
    boxes, mirrored = block.scan.conversion.boxes, mirrored_rows(block.scan, np.array(block.rows))
    assert isinstance(block, AnalogueBlock)
    assert boxes is not None
    rows, totals = live.step(block.noise, boxes, mirrored, gap)
    block.live_totals, block.electron_volts = totals.astype(np.float32), live.electron_volts
    return rows
