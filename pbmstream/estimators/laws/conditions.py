"""The setting that a law is built for."""

from typing import NamedTuple

import numpy as np

MOST_COUNTS = 1024  # in a table, whose cost goes by their square


class Conditions(NamedTuple):
    n: int
    dose: float  # a usual one, per pixel
    yields: np.ndarray  # a few, each as usual as the others
    largest_count: int

    @property
    def counts(self) -> int:
        """How many a table should hold."""
        return min(max(3 * self.largest_count // 2, 24) + 8, MOST_COUNTS)
