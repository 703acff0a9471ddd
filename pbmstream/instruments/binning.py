"""What every converter gives: numbered rows of counts."""

from typing import NamedTuple

import numpy as np


class RowBlock(NamedTuple):
    """Rows for `Sender.send(counts, frame=frame, row=row)`."""

    frame: int
    row: int
    counts: np.ndarray  # (k, cols, n), in the order acquired
