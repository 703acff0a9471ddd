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


def simulated_counts(
    shape: tuple[int, ...],
    beam: Beam,
    yields: tuple[float, float] = EXAMPLES[1].yields,
    faults: DetectorFaults | None = None,
) -> np.ndarray:
    rows, cols, n = shape
    return Microscope(scaled(procedural(rows, cols, 0), yields), beam, n, 0, faults).frame().counts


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

    def imperfect_counts(self) -> np.ndarray:
        """A like scan through a detector with all three departures."""
        faults = DetectorFaults(0.2, 0.03 * self.dose, 0.1)
        return simulated_counts(self.counts.shape, Beam(dose=self.dose), faults=faults)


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

    def __str__(self) -> str:
        name, value, unit, floor_name, floor, target, at_least = self
        text = f"{name:44} {value:9.{0 if value >= 100 else 2}f} {unit:8}"
        if floor:
            text += f" {value / floor:,.2f} × {floor_name} ({floor:.3g})"
        if target is not None:
            verdict = "met" if self.met else "MISSED"
            text += f"  [{'>=' if at_least else '<='} {target:g}: {verdict}]"
        return text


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
