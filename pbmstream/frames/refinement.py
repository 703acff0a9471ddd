"""From a closed frame to its result. `serve`, `process` and `reconstruct` all come through here."""

import hashlib
import json
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from pbmstream._version import __version__
from pbmstream.estimators.analogue import refinement as analogue
from pbmstream.estimators.analogue.bands import PixelNoise
from pbmstream.estimators.analogue.exposure import beam_signal
from pbmstream.estimators.analogue.separation import NoiseFrame
from pbmstream.estimators.beam_models.model import pixel_steps
from pbmstream.estimators.counts.histograms import Histograms, concatenate
from pbmstream.estimators.detector.calibration import Calibration
from pbmstream.estimators.detector.learning import Learned
from pbmstream.estimators.dose.exposure import Exposure
from pbmstream.estimators.estimate import Estimate
from pbmstream.estimators.laws.interface import CountLaw
from pbmstream.estimators.methods import selection
from pbmstream.estimators.methods.interface import FrameCounts
from pbmstream.findings import (
    MISSING_ROWS,
    STOPPED_SCAN,
    Finding,
    as_warnings,
    warning,
    without_notes,
)
from pbmstream.frames.exposure import is_pattern, with_exposure
from pbmstream.frames.flagged import FlaggedPixels, without_flags
from pbmstream.frames.frame import AnalogueBlock, Frame
from pbmstream.frames.line_sums import summed_counts, summed_lines, with_joint_yield
from pbmstream.frames.settings import Resolved, Settings
from pbmstream.protocol.line_order import IN_TURN
from pbmstream.protocol.scan import Scan, mirrored_rows, reorder_rows
from pbmstream.results.result import FrameResult


class Counted(NamedTuple):
    """What integrating a frame of counts with others needs."""

    histograms: Histograms  # of the rows that arrived, in acquisition order
    law: CountLaw
    dose_factor: float  # the result's dose over the one that the law read
    counts: FrameCounts
    reread: Callable[[Learned], "Refined"]  # the same frame under a detector learned elsewhere


class Refined(NamedTuple):
    result: FrameResult
    rows: np.ndarray  # the numbers of the rows that arrived
    lines: int  # that arrived: several make a row, where they are repeated
    of_counts: Counted | None = None

    @property
    def counted(self) -> Counted:
        assert self.of_counts is not None
        return self.of_counts


def frame_noise(frame: Frame) -> NoiseFrame:
    scan, rows = frame.scan, np.array(sorted(frame.digests))
    blocks = cast(list[AnalogueBlock], sorted(frame.blocks, key=lambda block: block.row))
    assert scan.conversion.boxes is not None
    return NoiseFrame(
        PixelNoise(np.concatenate([block.noise.values for block in blocks])),
        pixel_steps(rows, scan.cols, scan.flyback_pixels),
        mirrored_rows(scan, rows),
        scan.conversion.boxes,
        scan.subacquisitions,
    )


def frame_counts(frame: Frame) -> tuple[FrameCounts, Histograms]:
    """What the estimators are given, and the histograms with any flagged pixels left in."""
    scan, blocks = frame.scan, sorted(frame.blocks, key=lambda block: block.row)
    histograms = concatenate([block.histograms for block in blocks])
    steps = pixel_steps(np.array(sorted(frame.digests)), scan.cols, scan.flyback_pixels)
    lags = np.concatenate([block.lags for block in blocks])
    profile = np.concatenate([block.profiles for block in blocks]).sum(axis=0)
    counts = FrameCounts(histograms, lags, profile, steps, scan.cols)
    return FlaggedPixels(blocks).leave_out(counts), histograms


def refine(
    frame: Frame, settings: Settings, await_live: Callable[[Estimate], object] = lambda _: None
) -> Refined:
    """`await_live` returns once the frame's blocks hold their live estimates."""
    resolved = settings.resolve(without_flags(frame.scan))
    (_, method, hints, known, *_), rows = resolved, np.array(sorted(frame.digests))
    if frame.scan.conversion.boxes:
        estimate, exposure, totals = _refine_noise(frame_noise(frame), rows, resolved)
        await_live(estimate)
        return _as_image(_describer(frame, resolved, totals)[1](estimate, exposure), rows)
    counts, histograms = frame_counts(frame)
    estimate = selection.refine(method, counts, hints, known)
    await_live(estimate)
    described = _describer(frame, resolved, histograms.totals)
    return _CountedFrame(counts, histograms, rows, resolved, *described).refined(estimate, known)


class _CountedFrame(NamedTuple):
    """Two closures would refer to each other, and keep a frame's memory until a rare collection."""

    counts: FrameCounts
    histograms: Histograms
    rows: np.ndarray
    resolved: Resolved
    total: np.ndarray
    describe: Callable[[Estimate, Exposure], FrameResult]

    def refined(self, estimate: Estimate, calibration: Calibration) -> Refined:
        settled = self.resolved._replace(calibration=calibration)
        estimate, exposure, read = with_exposure(estimate, self.counts, self.total, settled)
        counted = Counted(
            self.histograms, estimate.law, estimate.dose_factor, read or self.counts, self.reread
        )
        return _as_image(self.describe(estimate, exposure), self.rows, counted)

    def reread(self, learned: Learned) -> Refined:
        _, _, hints, known, *_ = self.resolved
        scale_std = math.hypot(known.scale_std, learned.scale_std)
        given = replace(known, detector=learned.detector, scale_std=scale_std, trusted=True)
        return self.refined(selection.refine("adaptive", self.counts, hints, given), given)


def _refine_noise(
    noise: NoiseFrame, rows: np.ndarray, resolved: Resolved
) -> tuple[Estimate, Exposure, np.ndarray]:
    """Also each pixel's total. A milling pattern is read again from its exposed pixels alone."""
    scan = resolved.scan
    estimate, totals, electron_volts = analogue.refine(noise, resolved.hints, resolved.calibration)
    signal, dark = beam_signal(noise.noise, noise.boxes, noise.n, electron_volts)
    exposure = with_exposure(estimate, None, lay_out(scan, rows, signal), resolved, dark)[1]
    exposed = reorder_rows(scan, exposure.exposed)[rows].ravel()
    if noise.exposed is None and is_pattern(exposed):
        again = _refine_noise(noise._replace(exposed=exposed), rows, resolved)
        if again[0].measured:
            return again
    return estimate, exposure, totals


def _as_image(scanned: FrameResult, lines: np.ndarray, counted: Counted | None = None) -> Refined:
    """The beam is followed in the order scanned, and only then do the lines take their places."""
    if (order := scanned.scan.conversion.line_order) == IN_TURN:
        return Refined(scanned, lines, len(lines), counted)
    result, rows = summed_lines(scanned), np.unique(order.rows(scanned.scan.rows)[lines])
    if counted:
        histograms = summed_counts(scanned, lines, counted.histograms, rows)
        counted = counted._replace(histograms=histograms)
        if order.repeats > 1 and result.measured:
            result = with_joint_yield(result, rows, histograms, counted.law, counted.dose_factor)
    return Refined(result, rows, len(lines), counted)


def _describer(
    frame: Frame, resolved: Resolved, totals: np.ndarray
) -> tuple[np.ndarray, Callable[[Estimate, Exposure], FrameResult]]:
    """The totals as an image, and what makes a result, which needs the frame's memory no more."""
    scan, rows, flagged = (
        resolved.scan,
        np.array(sorted(frame.digests)),
        FlaggedPixels(frame.blocks),
    )
    live = np.concatenate(
        [
            np.full((2, block.pixels), np.nan) if block.live is None else block.live
            for block in sorted(frame.blocks, key=lambda block: block.row)
        ],
        axis=1,
    )

    def image(values: np.ndarray) -> np.ndarray:
        return lay_out(scan, rows, flagged.blank(values))

    total = image(totals)
    of_frame = (*_frame_findings(frame), *resolved.findings(), *flagged.findings())
    started, ended = map(_timestamp, frame.arrivals or (None, None))
    described = partial(
        FrameResult,
        eta_live=image(live[0]),
        dose_live=image(live[1]),
        total=total,
        valid=~np.isnan(total),
        scan=scan,
        method=resolved.method,
        stream=frame.stream,
        frame=frame.number,
        started=started,
        ended=ended,
        source=frame.source,
        scanned_rows=frame.scanned_rows,
    )

    def describe(estimate: Estimate, exposure: Exposure) -> FrameResult:
        findings = (*of_frame, *estimate.findings)
        return described(
            eta=image(estimate.eta),
            eta_std=image(estimate.eta_std),
            dose=image(estimate.dose),
            dose_std=image(estimate.dose_std),
            beam=estimate.beam,
            warnings=as_warnings(findings),
            findings=findings,
            measured=estimate.measured,
            detector=estimate.detector,
            scale_std=estimate.scale_std,
            exposed=exposure.exposed,
            unsure_share=exposure.unsure_share,
        )

    return total, describe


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


def _frame_findings(frame: Frame) -> Iterator[Finding]:
    yield from without_notes(frame.scan.conversion.findings)
    if frame.missing_rows:
        yield warning(
            MISSING_ROWS,
            f"{frame.missing_rows} of {frame.rows_due} rows never arrived. "
            "They are NaN, and marked not valid.",
        )
    if frame.scanned_rows:
        yield warning(
            STOPPED_SCAN,
            f"the sender stopped after {frame.scanned_rows} of {frame.scan.rows} rows. The rest "
            "had no dose. They are NaN, and marked not valid.",
        )
    if frame.scan_changed:
        yield warning(
            "scan changed",
            "the messages of this frame describe the scan differently. "
            "The description that came with its lowest row is used.",
        )
    if frame.conflicted:
        yield warning(
            "conflicting rows",
            "a row came twice with different counts, and the first was kept. "
            "Two acquisitions under one stream name may be mixed in this frame.",
        )


def fingerprint(frame: Frame, settings: Settings) -> str:
    """Names everything that a frame's final result depends on, so that a rerun can skip it."""
    description = [
        __version__,
        frame.stream,
        frame.number,
        without_flags(frame.scan).to_dict(),
        asdict(settings),
        frame.scanned_rows,
    ]
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    digest.update(np.array(sorted(frame.digests.items()), "<u8").tobytes())
    digest.update(FlaggedPixels(frame.blocks).digest())
    return digest.hexdigest()
