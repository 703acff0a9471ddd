"""The pipeline with no sockets."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from pbmstream.estimators.detector.tail import fit_timing
from pbmstream.estimators.estimate import Estimate
from pbmstream.frames.frame import Block, Frame
from pbmstream.frames.live import LiveTrack
from pbmstream.frames.refinement import Refined, refine
from pbmstream.frames.settings import Settings
from pbmstream.protocol.scan import Scan


def gather(stream: str, number: int, scan: Scan, blocks: Iterable[tuple[int, np.ndarray]]) -> Frame:
    """Reduce (first row, counts) blocks that don't overlap to a frame."""
    frame = Frame(stream, number, scan)
    for row, counts in blocks:
        frame.add(Block.reduce(stream, number, row, scan, counts))
    return frame


def refine_offline(frame: Frame, settings: Settings) -> Refined:
    """Refine a frame while, on a second core, a live filter that starts with it runs over it."""

    def run_live(learning: bool) -> None:
        as_ideal = learns and not learning
        track = LiveTrack(replace(settings, detector="ideal") if as_ideal else settings)
        for block in blocks:
            track.step(block)

    def await_live(estimate: Estimate) -> None:
        live.result()
        if learns and estimate.detector.is_ideal == departs:
            run_live(not departs)

    # The filter need not look at a detector that the whole frame will show to be ideal.
    blocks = sorted(frame.blocks, key=lambda block: block.row)
    departs = learns = settings.detector == "learn" and frame.scan.readout == "counted"
    if learns:
        lags = np.concatenate([block.lags for block in blocks])
        departs = fit_timing(lags, frame.scan.subacquisitions).departs
    with ThreadPoolExecutor(1, "live") as pool:
        live = pool.submit(run_live, departs)
        return refine(frame, settings, await_live)
