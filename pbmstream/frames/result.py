"""What a frame yields."""

import os
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from pbmstream.estimators.beam_models.model import BeamModel
from pbmstream.estimators.laws.detector import ASSUMED_IDEAL, Detector
from pbmstream.frames.denoising import denoised_eta
from pbmstream.frames.dose_totals.tally import Tally
from pbmstream.protocol.scan import Scan

if TYPE_CHECKING:
    from pathlib import Path

    from matplotlib.figure import Figure

LAYERS = ("eta", "eta_std", "dose", "dose_std", "eta_live", "dose_live", "total")
OPTIONAL_ARRAYS = ("shifts", "frames_per_pixel")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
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
    frames_tally: Tally | None = None  # what integrated frames delivered: their sum hides blanking

    @property
    def is_integrated(self) -> bool:
        return self.frames > 1 or self.frames_per_pixel is not None

    def denoised(self) -> np.ndarray:
        """`eta` with its shot noise reduced, (rows, cols). The error bars are those of `eta`."""
        return denoised_eta(self)

    def plot(self, layer: str = "eta") -> "Figure":
        """A matplotlib figure of conventional beside corrected, and of any other `layer` too."""
        return _notebook().plot(self, layer)

    def save(self, path: str | os.PathLike[str], layer: str = "eta") -> "Path":
        """Write a result file (.h5), a figure (.png, .svg, .pdf), an image (.tif, .ome.tif, .hspy)
        or the beam (.csv). Return where it went: a name that is taken gets a suffix.
        """
        return _notebook().save(self, path, layer)

    def to_xarray(self) -> Any:
        """An xarray Dataset of the layers on the axes y and x, each with its `units`."""
        return _notebook().to_xarray(self)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each pixel in time order, and `attrs["units"]`."""
        return _notebook().to_pandas(self)

    def __repr__(self) -> str:
        return _notebook().describe(self)

    def _repr_png_(self) -> bytes:
        return _notebook().picture(self)


def _notebook() -> ModuleType:
    """Loaded on use: it lies above this package, which touches no file."""
    import pbmstream.formats.notebook as notebook

    return notebook
