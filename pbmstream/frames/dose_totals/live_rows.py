"""What rows have delivered before their frame has a result."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from pbmstream.estimators.analogue.exposure import beam_signal
from pbmstream.estimators.counts.histograms import concatenate
from pbmstream.estimators.dose.exposure import find_exposure, hit_threshold
from pbmstream.estimators.methods.interface import FrameCounts, LiveRows
from pbmstream.frames.exposure import read_exposed
from pbmstream.frames.frame import AnalogueBlock, Block
from pbmstream.frames.settings import Resolved
from pbmstream.protocol.scan import reorder_rows
from pbmstream.results.delivery import lit_tally, unseen_margin
from pbmstream.results.tally import FieldOfView, Tally

_LIVE_BIAS = 0.01  # the live filter's, beyond a result's
_UNSEEN_VARIATION = 0.2  # the paper's medium beam
_WINDOW_PIXELS = 65536  # the latest, in which the pattern is looked for
_GROWTH = 0.5  # the share by which the window's pixels or hits grow before the next look
_BRIGHTER = 2.0  # times the window's brightest pixel: what came before may have been dark counts
# A frame's sums over its exposed pixels. The dose is the live filter's over its `scale`, so that a
# law that is learned mends earlier rows, or else it was read again from the exposed pixels alone.
_EXPOSED, _UNSURE, _MEASURED, _COUNTS, _FILTERED, _READ_AGAIN, _READ_AGAIN_STD = range(7)


@dataclass(eq=False)
class LiveFrame:
    number: int
    view: FieldOfView
    repeats: int = 1  # of each line: `pixels` and `sums` count every pass
    sums: np.ndarray = field(default_factory=lambda: np.zeros(_READ_AGAIN_STD + 1))
    pixels: int = 0
    rows_reached: int = 0
    scale: float = 1.0
    scale_std: float = 0.0

    def tally(self) -> Tally:
        """Pixels that were exposed before the filter had a reading count at the mean dose."""
        exposed, unsure, measured, counts, filtered, again, again_std = self.sums.tolist()
        reached = self.rows_reached * self.view.cols
        if measured < 0.5:
            return Tally(unknown_pixels=reached / self.repeats)
        particles = filtered * self.scale + again
        error = math.hypot(
            (filtered * self.scale * self.scale_std + again_std) / particles, _LIVE_BIAS
        )
        dose = particles / measured
        tally = lit_tally(dose * exposed, exposed, counts / measured * exposed, "adaptive", error)
        doubtful = max(reached - exposed, 0) * dose * unseen_margin(_UNSEEN_VARIATION, error)
        lit = tally.lit_pixels / self.repeats
        return tally._replace(lit_pixels=lit, doubtful=doubtful, unsure=unsure * dose)


@dataclass
class _Rows:
    frame: LiveFrame
    block: Block
    totals: np.ndarray
    dose: np.ndarray  # the live filter's over its scale; NaN where it had no reading
    sums: np.ndarray | float = 0.0  # what they have added to the frame's


def _layout(block: Block) -> tuple[object, ...]:
    return block.scan.geometry, block.scan.readout


def _totals(block: Block, latest: Block) -> tuple[np.ndarray, float]:
    """As `beam_signal`. Analogue rows take an electron's size from the `latest` ones."""
    if not isinstance(block, AnalogueBlock):
        return block.totals, 0.0
    boxes, n = block.scan.conversion.boxes, block.scan.subacquisitions
    assert boxes is not None
    return beam_signal(block.noise, boxes, n, cast(AnalogueBlock, latest).electron_volts)


def _sum_of(values: np.ndarray, chosen: np.ndarray) -> float:
    return float((values if chosen.all() else values[chosen]).sum())


class LiveExposure:
    """Looks for the pattern in a stream's latest rows, whichever frames they belong to.

    A look for each row would cost too much. Rows count by their hits until the next look, each hit
    standing for as many exposed pixels as in the last.
    """

    def __init__(self) -> None:
        self.dark_counts, self.most_dark = 0.0, math.inf  # until a result shows the detector
        self._window: deque[_Rows] = deque()
        self._threshold, self._pixels_a_hit, self._unsure_share = 0.0, 1.0, 0.0
        self._dose: tuple[float, float] | None = None  # read again, with its relative error
        self._pixels_to_look = self._hits_to_look = self._total_to_look = 0.0
        self._window_pixels = 0

    def add(self, frame: LiveFrame, block: Block, rows: LiveRows, resolved: Resolved) -> None:
        totals, dose, cols = _totals(block, block)[0], rows.dose, block.scan.cols
        if self._window and _layout(self._window[0].block) != _layout(block):
            self._window.clear()
            self._window_pixels = self._pixels_to_look = 0
        frame.pixels += len(totals)
        frame.rows_reached = max(frame.rows_reached, block.rows.stop)
        frame.scale, frame.scale_std = float(rows.scale[-1]), float(rows.scale_std[-1])
        if frame.scale != 1 or rows.scale[0] != 1 or not rows.measured.all():
            dose = dose / np.repeat(np.where(rows.measured, rows.scale, np.nan), cols)
        self._window.append(new := _Rows(frame, block, totals, dose))
        self._window_pixels += len(totals)
        while self._window_pixels - len(self._window[0].dose) >= _WINDOW_PIXELS:
            self._window_pixels -= len(self._window.popleft().dose)
        hits = totals > self._threshold
        self._pixels_to_look -= len(totals)
        self._hits_to_look -= np.count_nonzero(hits)
        if min(self._pixels_to_look, self._hits_to_look, self._total_to_look - totals.max()) <= 0:
            self._look(resolved)
        else:
            self._count(new, hits, self._pixels_a_hit)

    def _look(self, resolved: Resolved) -> None:
        blocks, scan = [each.block for each in self._window], resolved.scan
        for each in self._window:
            each.totals, noise_counts = _totals(each.block, blocks[-1])
        totals = np.concatenate([each.totals for each in self._window])
        dose = np.concatenate([each.dose for each in self._window]) * self._window[-1].frame.scale
        images = [
            reorder_rows(scan, a.reshape(-1, scan.cols), blocks[0].row) for a in (totals, dose)
        ]
        found = find_exposure(images[0], images[1], self.dark_counts + noise_counts, self.most_dark)
        exposed = reorder_rows(scan, found.exposed, blocks[0].row).ravel()
        self._threshold, self._unsure_share = hit_threshold(found.dark_counts), found.unsure_share
        hits = np.count_nonzero(totals > self._threshold)
        self._pixels_a_hit = np.count_nonzero(exposed) / hits if hits else 1.0
        self._pixels_to_look, self._hits_to_look = _GROWTH * len(totals), _GROWTH * hits + 1
        self._total_to_look = _BRIGHTER * float(totals.max()) or math.inf
        self._dose = None
        if scan.readout == "counted" and not exposed.all():
            counts = FrameCounts(
                concatenate([block.histograms for block in blocks]),
                np.concatenate([block.lags for block in blocks]),
                np.concatenate([block.profiles for block in blocks]).sum(axis=0),
                np.ones(len(totals), np.float32),
                scan.cols,
            )
            if read := read_exposed(counts, found._replace(exposed=exposed), resolved):
                mean = float(read.dose.mean())
                self._dose = mean, math.hypot(read.scale_std, read.mean_std / mean)
        start = 0
        for rows in self._window:
            self._count(rows, exposed[start : (start := start + len(rows.dose))], 1.0)

    def _count(self, rows: _Rows, chosen: np.ndarray, pixels_each: float) -> None:
        """Replace what these rows have added to their frame."""
        sums, totals = np.zeros(len(rows.frame.sums)), rows.totals
        sums[_EXPOSED] = exposed = np.count_nonzero(chosen)
        sums[_UNSURE] = self._unsure_share * exposed
        if self._dose:
            sums[_READ_AGAIN] = self._dose[0] * exposed
            sums[_READ_AGAIN_STD] = self._dose[1] * sums[_READ_AGAIN]
        else:
            chosen = chosen & np.isfinite(rows.dose)
            sums[_FILTERED] = _sum_of(rows.dose, chosen)
        sums[_MEASURED] = np.count_nonzero(chosen)
        sums *= pixels_each
        sums[_COUNTS] = _sum_of(totals, chosen)
        rows.frame.sums += sums - rows.sums
        rows.sums = sums
