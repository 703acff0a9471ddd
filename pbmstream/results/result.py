"""What a frame yields."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pbmstream.estimators.beam_models.model import BeamModel, in_longer_dwells
from pbmstream.estimators.laws.detector import ASSUMED_IDEAL, Detector
from pbmstream.findings import Finding, as_warnings, findings_of
from pbmstream.protocol.line_order import IN_TURN, LineOrder
from pbmstream.protocol.scan import Scan
from pbmstream.results.tally import Tally

LAYERS = ("eta", "eta_std", "dose", "dose_std", "eta_live", "dose_live", "total")
OPTIONAL_ARRAYS = ("shifts", "frames_per_pixel", "exposed", "line_doses")
DENOISED = "denoised; the error bars are those of eta"  # goes with each picture of that layer


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FrameResult:
    """One frame's image and beam. Each array is (rows, cols), as the image is seen.

    `eta` is the yield and `dose` the particles per pixel; each `_std` is one standard deviation.
    The `_live` arrays hold what was published during the scan, and `total` each pixel's summed
    counts. They are float32, and NaN where `valid` is false. `frames` is the number of frames
    integrated into this one, whose doses add up. `measured` is false where the counts say nothing
    of the dose, which is then only the nominal one. `detector` is what the counts were read with,
    and `scale_std` the relative error of the dose's absolute scale: it is common to all pixels,
    and part of `dose_std`. `started` and `ended` say when the first and last rows arrived (ISO
    8601), and `source` names an imported file; each is empty if unknown.

    `exposed` marks the pixels that are taken to have had the beam: only their `dose` was delivered.
    `unsure_share` of them may not have had it. Results of releases up to 0.2 have None there.
    `scanned_rows` is the number of rows after which the sender stopped the scan, if it did.

    `warnings` are texts for people. `findings` says the same for programs: each has a `kind`, a
    `severity` ("warning" or "doubt"), a `cause`, a `text` and a map of `values`.

    An integrated result has `frames_per_pixel`, the number of frames that cover each pixel. If it
    was aligned it has `shifts`, (N, 2): how far the specimen had moved in each frame since the
    first, in rows and columns.

    Where lines were repeated or interlaced, as `line_order` says, `line_doses` is (2, lines, cols):
    the dose and its error for each line, in the order scanned.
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
    findings: tuple[Finding, ...] = ()
    exposed: np.ndarray | None = None
    unsure_share: float = 0.0
    scanned_rows: int | None = None
    line_order: LineOrder = IN_TURN
    line_doses: np.ndarray | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "findings", findings_of(self.warnings, self.findings))

    @property
    def is_integrated(self) -> bool:
        return self.frames > 1 or self.frames_per_pixel is not None

    @property
    def readout(self) -> str:
        """It is "counted", or "analogue" where the dose was read from a waveform's noise."""
        return self.scan.readout

    @property
    def yield_unit(self) -> str:
        """The unit of `eta`. A noise-equivalent electron is one as the noise shows it: the pulses'
        spread makes them some 10 to 30% fewer than the real ones.
        """
        if self.readout == "analogue":
            return "noise-equivalent electrons per particle" if self.measured else "signal"
        return "electrons per particle" if np.isfinite(self.dose).any() else "counts per pixel"

    @property
    def missing_rows(self) -> int:
        """The rows that may have been scanned, and have no value."""
        return int(np.count_nonzero(~self.valid[: self.scanned_rows].any(axis=1)))

    def denoised(self) -> np.ndarray:
        """`eta` with its shot noise reduced, (rows, cols). The error bars are those of `eta`."""
        from pbmstream.estimators.image.denoising import denoise  # numba is slow to import

        # Where the dose was not measured, the errors are mostly the nominal dose's, not noise.
        errors = self.eta_std if self.measured else None
        dose = self.dose if self.measured and self.readout == "analogue" else None
        eta, b = np.where(self.valid, self.eta, np.nan), self.detector.excess_variance
        return denoise(eta, errors, self.scale_std, b, dose)


def with_more_findings(result: FrameResult, more: Iterable[Finding]) -> FrameResult:
    findings = (*result.findings, *more)
    return replace(result, warnings=as_warnings(findings), findings=findings)


def as_scanned(result: FrameResult) -> FrameResult:
    """With a row for each line in the order scanned, so that its beam can be followed in time."""
    if result.line_doses is None:
        return result
    (dose, dose_std), scan, repeats = result.line_doses, result.scan, result.line_order.repeats
    rows, valid = result.line_order.rows(len(dose)), np.isfinite(dose)
    dwell_s = scan.dwell_s and scan.dwell_s / repeats
    layers: dict[str, Any] = {name: getattr(result, name)[rows] for name in LAYERS}
    return replace(
        result,
        **layers | {"dose": dose, "dose_std": dose_std},
        valid=valid,
        exposed=None if result.exposed is None else result.exposed[rows] & valid,
        beam=in_longer_dwells(result.beam, 1 / repeats),
        scan=replace(scan, rows=len(dose), dwell_s=dwell_s, dose=scan.dose and scan.dose / repeats),
        line_doses=None,
    )
