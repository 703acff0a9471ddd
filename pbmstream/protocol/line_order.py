"""The order in which a frame's lines visit the rows of its image."""

from dataclasses import dataclass

import numpy as np

from pbmstream.errors import InputError

MOST_REPEATS = 1024


@dataclass(frozen=True)
class LineOrder:
    """Each row is scanned `repeats` times running. With an `interlace` of 2, rows 0, 2, 4 … come
    first and rows 1, 3, 5 … after them.
    """

    repeats: int = 1
    interlace: int = 1

    def __post_init__(self) -> None:
        for name, value in (("line repeats", self.repeats), ("interlace", self.interlace)):
            if not isinstance(value, int) or not 1 <= value <= MOST_REPEATS:
                raise InputError(f"the {name} must be from 1 to {MOST_REPEATS}, not {value!r:.40}")

    def rows(self, lines: int) -> np.ndarray:
        """The image's row for each of a frame's lines."""
        fields = np.arange(lines // self.repeats) % self.interlace
        return np.argsort(fields, kind="stable").repeat(self.repeats)

    def lines(self, rows: int) -> np.ndarray:
        """(rows, repeats): the lines that make each row."""
        return np.argsort(self.rows(rows * self.repeats), kind="stable").reshape(rows, -1)


IN_TURN = LineOrder()
