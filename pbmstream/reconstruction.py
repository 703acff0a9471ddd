"""`reconstruct`: one array of counts to its result."""

import os

from numpy.typing import ArrayLike

from pbmstream.errors import InputError
from pbmstream.estimators.counts.validation import as_counts
from pbmstream.estimators.diagnostics.flatness import looks_turned
from pbmstream.estimators.laws.detector import Detector
from pbmstream.findings import UNEVEN_DWELL, warning
from pbmstream.frames.named_axes import by_named_axes
from pbmstream.frames.offline import gather, refine_offline
from pbmstream.frames.settings import Settings
from pbmstream.notebook import Result
from pbmstream.protocol.scan import Scan
from pbmstream.results.result import with_more_findings
from pbmstream.storage.profiles import resolve_detector


def reconstruct(
    counts: ArrayLike,
    dose: float | None = None,
    *,
    method: str = "adaptive",
    correlation: float | None = None,
    variation: float | None = None,
    pin: bool = False,
    scan: Scan | None = None,
    detector: str | os.PathLike[str] | Detector = "learn",
) -> Result:
    """Estimate the yield and the dose of one frame, exactly as the processor does.

    `counts` is (rows, cols, n), in the order acquired. The adaptive method learns the beam, and
    takes `dose`, `correlation` and `variation` as known only with `pin`; the sequential method
    needs all three. `scan` adds serpentine lines, flyback, the dwell time and the pixel size.
    `detector` is "learn", "ideal", a Detector, or the path of a profile from `pbmstream calibrate`.
    """
    settings = Settings(method, dose, correlation, variation, pin, resolve_detector(detector))
    counts, scan = by_named_axes(counts, scan)
    array = as_counts(counts)
    scan = scan or Scan(*array.shape)
    if array.shape != (scan.rows, scan.cols, scan.subacquisitions):
        raise InputError(
            f"counts have the shape {array.shape}, and the scan says "
            f"({scan.rows}, {scan.cols}, {scan.subacquisitions})"
        )
    settings.resolve(scan).require()
    result = refine_offline(gather("", 0, scan, [(0, array)]), settings).result
    if result.measured and scan.readout == "counted" and looks_turned(array):
        text = (
            "the mean is flat along the first axis and not the last, so these counts are probably "
            "(n, rows, cols). Pass counts.transpose(1, 2, 0)."
        )
        result = with_more_findings(result, [warning(UNEVEN_DWELL, text)])
    return Result(**vars(result))
