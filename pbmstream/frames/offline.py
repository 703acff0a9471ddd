"""The pipeline with no sockets."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import ArrayLike

from pbmstream.errors import InputError
from pbmstream.estimators.counts.validation import as_counts
from pbmstream.estimators.diagnostics.flatness import looks_turned
from pbmstream.estimators.diagnostics.misfits import UNEVEN_DWELL
from pbmstream.frames.frame import Block, Frame
from pbmstream.frames.live import LiveTrack
from pbmstream.frames.refinement import Refined, refine
from pbmstream.frames.result import Result
from pbmstream.frames.settings import Settings
from pbmstream.protocol.scan import Scan


def reconstruct(
    counts: ArrayLike,
    dose: float | None = None,
    *,
    method: str = "adaptive",
    correlation: float | None = None,
    variation: float | None = None,
    pin: bool = False,
    scan: Scan | None = None,
) -> Result:
    """Estimate the yield and the dose of one frame, exactly as the processor does.

    `counts` is (rows, cols, n), in the order acquired. The adaptive method learns the beam, and
    takes `dose`, `correlation` and `variation` as known only with `pin`; the sequential method
    needs all three. `scan` adds serpentine lines, flyback, the dwell time and the pixel size.
    """
    settings = Settings(method, dose, correlation, variation, pin)
    array = as_counts(counts)
    scan = scan or Scan(*array.shape)
    if array.shape != (scan.rows, scan.cols, scan.subacquisitions):
        raise InputError(
            f"counts have the shape {array.shape}, and the scan says "
            f"({scan.rows}, {scan.cols}, {scan.subacquisitions})"
        )
    settings.require(scan)
    result = refine_offline(gather("", 0, scan, [(0, array)]), settings).result
    if result.measured and looks_turned(array):
        result.warnings.append(
            f"{UNEVEN_DWELL}: the mean is flat along the first axis and not the last, so these "
            "counts are probably (n, rows, cols). Pass counts.transpose(1, 2, 0)."
        )
    return result


def gather(stream: str, number: int, scan: Scan, blocks: Iterable[tuple[int, np.ndarray]]) -> Frame:
    """Reduce (first row, counts) blocks that don't overlap to a frame."""
    frame = Frame(stream, number, scan)
    for row, counts in blocks:
        frame.add(Block.reduce(stream, number, row, scan, counts))
    return frame


def refine_offline(frame: Frame, settings: Settings) -> Refined:
    """Refine a frame while, on a second core, a live filter that starts with it runs over it."""

    def run_live() -> None:
        track = LiveTrack(settings)
        for block in sorted(frame.blocks, key=lambda block: block.row):
            track.step(block)

    with ThreadPoolExecutor(1, "live") as pool:
        return refine(frame, settings, pool.submit(run_live).result)
