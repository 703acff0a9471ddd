"""From a closed frame to its result. `serve`, `process` and `reconstruct` all come through here."""

import hashlib
import json
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

import numpy as np

from pbmstream._version import __version__
from pbmstream.estimators.beam_models.model import BeamHints, pixel_steps
from pbmstream.estimators.counts.histograms import Histograms, concatenate
from pbmstream.estimators.detector.calibration import Calibration
from pbmstream.estimators.detector.learning import Learned
from pbmstream.estimators.diagnostics.misfits import DETECTOR_MISMATCH, INSTRUMENT
from pbmstream.estimators.estimate import Estimate
from pbmstream.estimators.laws.interface import CountLaw
from pbmstream.estimators.methods import selection
from pbmstream.estimators.methods.interface import FrameCounts
from pbmstream.frames.flagged import FlaggedPixels, without_flags
from pbmstream.frames.frame import Frame
from pbmstream.frames.result import Result
from pbmstream.frames.settings import Settings
from pbmstream.protocol.scan import INSTRUMENT_WARNINGS, Scan, reorder_rows
from pbmstream.text import printable


class Refined(NamedTuple):
    """A result, with what integrating it with other frames needs."""

    result: Result
    rows: np.ndarray  # the numbers of the rows that arrived
    histograms: Histograms  # of those rows, in acquisition order
    law: CountLaw
    dose_factor: float  # the result's dose over the one that the law read
    counts: FrameCounts
    reread: Callable[[Learned], "Refined"]  # the same frame under a detector learned elsewhere


def frame_counts(frame: Frame) -> tuple[FrameCounts, Histograms]:
    """What the estimators are given, and the histograms with any flagged pixels left in."""
    scan, blocks = frame.scan, sorted(frame.blocks, key=lambda block: block.row)
    histograms = concatenate([block.histograms for block in blocks])
    steps = pixel_steps(np.array(sorted(frame.digests)), scan.cols, scan.flyback_pixels)
    usable, steps = FlaggedPixels(blocks).leave_out(histograms, steps)
    lags = np.concatenate([block.lags for block in blocks])
    profile = np.concatenate([block.profiles for block in blocks]).sum(axis=0)
    return FrameCounts(usable, lags, profile, steps, scan.cols), histograms


def refine(
    frame: Frame, settings: Settings, await_live: Callable[[Estimate], object] = lambda _: None
) -> Refined:
    """`await_live` returns once the frame's blocks hold their live estimates."""
    scan, flagged = without_flags(settings.apply(frame.scan)), FlaggedPixels(frame.blocks)
    rows, method = np.array(sorted(frame.digests)), settings.method_for(scan)
    counts, histograms = frame_counts(frame)
    hints, calibration = settings.hints(scan), settings.calibration(scan)
    estimate = selection.refine(method, counts, hints, calibration)
    await_live(estimate)
    live = np.concatenate(
        [
            np.full((2, block.histograms.pixels), np.nan) if block.live is None else block.live
            for block in sorted(frame.blocks, key=lambda block: block.row)
        ],
        axis=1,
    )

    def image(values: np.ndarray) -> np.ndarray:
        return lay_out(scan, rows, flagged.blank(values))

    total, warnings = (
        image(histograms.totals),
        _frame_warnings(frame, settings) + flagged.warnings(),
    )
    started, ended = map(_timestamp, frame.arrivals or (None, None))
    described = partial(
        Result,
        eta_live=image(live[0]),
        dose_live=image(live[1]),
        total=total,
        valid=~np.isnan(total),
        scan=scan,
        method=method,
        stream=frame.stream,
        frame=frame.number,
        started=started,
        ended=ended,
        source=frame.source,
    )
    return _Reader(
        counts, histograms, rows, hints, calibration, warnings, image, described
    ).refined(estimate)


class _Reader(NamedTuple):
    """All of a frame that does not depend on the estimate."""

    counts: FrameCounts
    histograms: Histograms
    rows: np.ndarray
    hints: BeamHints
    calibration: Calibration
    warnings: list[str]
    image: Callable[[np.ndarray], np.ndarray]
    described: Callable[..., Result]

    def refined(self, estimate: Estimate) -> Refined:
        result = self.described(
            eta=self.image(estimate.eta),
            eta_std=self.image(estimate.eta_std),
            dose=self.image(estimate.dose),
            dose_std=self.image(estimate.dose_std),
            beam=estimate.beam,
            warnings=self.warnings + estimate.warnings,
            measured=estimate.measured,
            detector=estimate.detector,
            scale_std=estimate.scale_std,
        )
        return Refined(
            result,
            self.rows,
            self.histograms,
            estimate.law,
            estimate.dose_factor,
            self.counts,
            self.reread,
        )

    def reread(self, learned: Learned) -> Refined:
        scale_std = math.hypot(self.calibration.scale_std, learned.scale_std)
        given = replace(
            self.calibration, detector=learned.detector, scale_std=scale_std, trusted=True
        )
        return self.refined(selection.refine("adaptive", self.counts, self.hints, given))


def _timestamp(seconds: float | None) -> str:
    """ISO 8601 in this machine's time zone, or nothing for a time that no calendar holds."""
    with suppress(OverflowError, ValueError, OSError):
        if seconds is not None:
            return datetime.fromtimestamp(seconds, UTC).astimezone().isoformat("T", "milliseconds")
    return ""


def lay_out(scan: Scan, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Lay the values of the rows that arrived out as the image is seen."""
    if len(rows) == scan.rows:
        image = values.astype(np.float32, copy=False).reshape(scan.rows, scan.cols)
    else:
        image = np.full((scan.rows, scan.cols), np.nan, np.float32)
        image[rows] = values.reshape(len(rows), scan.cols)
    return reorder_rows(scan, image)


def _frame_warnings(frame: Frame, settings: Settings) -> list[str]:
    texts = frame.scan.meta.get(INSTRUMENT_WARNINGS)
    warnings = []
    if isinstance(texts, list) and texts:
        warnings.append(f"{INSTRUMENT}: {printable(' '.join(map(str, texts)))}")
    if frame.missing_rows:
        warnings.append(
            f"missing rows: {frame.missing_rows} of {frame.scan.rows} rows never arrived. "
            "They are NaN, and marked not valid."
        )
    if frame.scan_changed:
        warnings.append(
            "scan changed: the messages of this frame describe the scan differently. "
            "The description that came with its lowest row is used."
        )
    if frame.conflicted:
        warnings.append(
            "conflicting rows: a row came twice with different counts, and the first was kept. "
            "Two acquisitions under one stream name may be mixed in this frame."
        )
    if obstacle := settings.obstacle(frame.scan):
        warnings.append(f"method changed: {obstacle}, so the adaptive method ran in its place.")
    if obstacle := settings.profile_obstacle(frame.scan):
        warnings.append(f"{DETECTOR_MISMATCH}: {obstacle}. The detector was learned instead.")
    return warnings


def fingerprint(frame: Frame, settings: Settings) -> str:
    """Names everything that a frame's final result depends on, so that a rerun can skip it."""
    description = [
        __version__,
        frame.stream,
        frame.number,
        without_flags(frame.scan).to_dict(),
        asdict(settings),
    ]
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    digest.update(np.array(sorted(frame.digests.items()), "<u8").tobytes())
    digest.update(FlaggedPixels(frame.blocks).digest())
    return digest.hexdigest()
