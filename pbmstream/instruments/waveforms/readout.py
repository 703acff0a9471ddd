"""The stage that turns the detector's samples into a row for each line."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from pbmstream.findings import Finding, doubt
from pbmstream.instruments.waveforms.lines.placement import PlacedLine
from pbmstream.instruments.waveforms.lines.timing import LineTiming
from pbmstream.protocol.conversion import Conversion

BLOCK = 1 << 17  # samples that are judged together, so that the user's cuts change nothing
_STEP_LINES, _MOST_STEP_BLOCKS = 4, 4


def step_samples(timing: LineTiming) -> int:
    """How many are converted at a time: whole blocks, and a few lines, to spare Python's work."""
    return BLOCK * min(math.ceil(_STEP_LINES * timing.period / BLOCK), _MOST_STEP_BLOCKS)


class Fault(NamedTuple):
    """Something wrong with the samples. Its `text` has places for the `value` and the `frames`."""

    cause: str
    text: str
    value: float = 0.0  # the larger, the worse

    def finding(self, frames: str) -> Finding:
        text = self.text.format(value=self.value, frames=frames)
        return doubt(text, self.cause, value=self.value)


LOST_SAMPLES = Fault(
    "lost samples",
    "the detector's samples are lost or out of range during lines of {frames}, so those rows are "
    "missing.",
)


class Row(NamedTuple):
    placed: PlacedLine
    values: np.ndarray | None  # (cols, n) in the order acquired; None if its samples were lost
    conversion: Conversion
    faults: tuple[Fault, ...] = ()


class Readout(Protocol):
    unplaced: int  # electrons that fell in no line

    def next_step(self) -> np.ndarray:
        """Where to put the next `step_samples`, as float32, so that they are copied only once."""

    def feed(
        self, voltage: np.ndarray, lines: list[PlacedLine], pending_from: float, last: bool
    ) -> list[Row]:
        """Take that step, or the start of it, and the lines found so far. No later line starts
        before `pending_from`. Return the rows that are complete, in order.
        """
