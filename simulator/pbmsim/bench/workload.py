"""The counts that a benchmark runs on, and what it reports."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pbmsim.beams import Beam
from pbmsim.detectors import DetectorFaults
from pbmsim.examples import EXAMPLES
from pbmsim.microscope import Microscope
from pbmsim.specimens import procedural, scaled
from pbmstream.protocol.scan import Scan


@dataclass(frozen=True)
class Workload:
    counts: np.ndarray
    dose: float
    pixel_rate: float  # the instrument's
    frames: int  # for each run of the server

    @property
    def scan(self) -> Scan:
        rows, cols, n = self.counts.shape
        return Scan(rows, cols, n, self.dose)

    def like_counts(self, rows: int, cols: int, faults: DetectorFaults | None = None) -> np.ndarray:
        eta, n = scaled(procedural(rows, cols, 0), EXAMPLES[1].yields), self.counts.shape[2]
        return Microscope(eta, Beam(dose=self.dose), n, 0, faults).frame().counts

    def imperfect_counts(self) -> np.ndarray:
        """A like scan through a detector with all three departures."""
        rows, cols, _ = self.counts.shape
        return self.like_counts(rows, cols, DetectorFaults(0.2, 0.03 * self.dose, 0.1))


class Measurement(NamedTuple):
    """`target` limits the ratio to the floor, or the value where there is no floor."""

    name: str
    value: float
    unit: str
    floor_name: str | None = None
    floor: float | None = None
    target: float | None = None
    at_least: bool = False

    @property
    def ratio(self) -> float | None:
        return self.value / self.floor if self.floor else None

    @property
    def met(self) -> bool | None:
        if self.target is None:
            return None
        figure = self.value if self.ratio is None else self.ratio
        return figure >= self.target if self.at_least else figure <= self.target


def median_seconds(
    *tasks: Callable[[], object], repeats: int = 7, tidy: Callable[[], object] = lambda: None
) -> list[float]:
    """Each task's median time. They take turns, so that a busy moment slows them alike."""
    times = np.empty((1 + repeats, len(tasks)))
    for turn in times:
        for index, task in enumerate(tasks):
            started = time.perf_counter()
            task()
            turn[index] = time.perf_counter() - started
        tidy()
    return np.median(times[1:], axis=0).tolist()  # the first turn loads the kernels
