"""A simulated microscope: a beam scanned over a specimen, row by row."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pbmsim.beams import Beam
from pbmsim.counts import draw_counts
from pbmsim.detectors import DetectorFaults, SimulatedDetector
from pbmstream.errors import InputError
from pbmstream.protocol.scan import Scan, reorder_rows

USUAL_DWELL_S = 2e-6  # gives mains hum a period where the scan states no dwell time


class SimulatedFrame(NamedTuple):
    counts: np.ndarray  # (rows, cols, n), in the order acquired
    eta: np.ndarray  # the truth, as the image is seen
    dose: np.ndarray


class Microscope:
    """`eta` is the specimen's yield, (rows, cols). The same seed gives the same counts.

    `scan_fields` are the optional fields of the `Scan`, which never says more of the beam than
    they do.
    """

    def __init__(
        self,
        eta: np.ndarray,
        beam: Beam,
        subacquisitions: int,
        seed: int,
        detector: DetectorFaults | None = None,
        **scan_fields: Any,
    ) -> None:
        if seed < 0:
            raise InputError(f"seed can't be negative, and it is {seed}")
        if eta.ndim != 2 or not np.isfinite(eta).all() or eta.min() < 0:
            raise InputError("yields must be a (rows, cols) map of finite values, none negative")
        self.eta, self.beam = eta, beam
        self.scan = scan = Scan(len(eta), eta.shape[1], subacquisitions, **scan_fields)
        beam_rng, self._rng = np.random.default_rng(seed).spawn(2)
        self._row_dwells = scan.cols + scan.flyback_pixels
        self._dose_at = beam.start(
            beam_rng, scan.rows * self._row_dwells, scan.dwell_s or USUAL_DWELL_S
        )
        self._acquired_eta = reorder_rows(scan, eta)
        self._rows_scanned = 0
        self._count_row: Callable[[np.ndarray, np.ndarray], np.ndarray] = partial(
            draw_counts, self._rng, n=subacquisitions
        )
        if detector and detector != DetectorFaults():
            median = float(np.median(eta))
            self._count_row = SimulatedDetector(
                detector, self._rng, subacquisitions, scan.flyback_pixels, median
            ).count_row

    def exposures(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The next frame's rows in the order acquired: the true yield and dose."""
        for yields in self._acquired_eta:
            dose = self._dose_at(self._rows_scanned * self._row_dwells + np.arange(len(yields)))
            self._rows_scanned += 1
            yield yields, dose

    def rows(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The next frame's rows in the order acquired: counts (cols, n), and the true dose."""
        for yields, dose in self.exposures():
            yield self._count_row(yields, dose), dose

    def frame(self) -> SimulatedFrame:
        counts, doses = zip(*self.rows(), strict=True)
        return SimulatedFrame(np.stack(counts), self.eta, reorder_rows(self.scan, np.stack(doses)))
