"""What a frame yields."""

from dataclasses import dataclass

import numpy as np

from pbmstream.estimators.dose.beam_model import BeamModel
from pbmstream.estimators.laws.detector import ASSUMED_IDEAL, Detector
from pbmstream.protocol.scan import Scan

LAYERS = ("eta", "eta_std", "dose", "dose_std", "eta_live", "dose_live", "total")
OPTIONAL_ARRAYS = ("shifts", "frames_per_pixel")


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """One frame's image and beam. Each array is (rows, cols), as the image is seen.

    `eta` is the yield and `dose` the particles per pixel; each `_std` is one standard deviation.
    The `_live` arrays hold what was published during the scan, and `total` each pixel's summed
    counts. They are float32, and NaN where `valid` is false. `frames` is the number of frames
    integrated into this one, whose doses add up. `measured` is false where the counts say nothing
    of the dose, which is then only the nominal one. `detector` is what the counts were read with,
    and `scale_std` the relative error of the dose's absolute scale: it is common to all pixels,
    and part of `dose_std`. `started` and `ended` say when the first and last rows arrived (ISO
    8601), and `source` names an imported file; each is empty if unknown.

    An integrated result has `frames_per_pixel`, the number of frames that cover each pixel. If it
    was aligned it has `shifts`, (N, 2): how far the specimen had moved in each frame since the
    first, in rows and columns.
    """

    eta: np.ndarray
    eta_std: np.ndarray
    dose: np.ndarray
    dose_std: np.ndarray
    eta_live: np.ndarray
    dose_live: np.ndarray
    total: np.ndarray
    valid: np.ndarray
    beam: BeamModel
    warnings: list[str]
    scan: Scan
    method: str
    stream: str = ""
    frame: int = 0
    frames: int = 1
    measured: bool = True
    detector: Detector = ASSUMED_IDEAL
    scale_std: float = 0.0
    started: str = ""
    ended: str = ""
    source: str = ""
    shifts: np.ndarray | None = None
    frames_per_pixel: np.ndarray | None = None

    @property
    def is_integrated(self) -> bool:
        return self.frames > 1 or self.frames_per_pixel is not None
