"""Memory into which a batch's sparse rows are expanded side by side, so that they join for free."""

from collections.abc import Sequence

import numpy as np


class RowBuffer:
    """What it gave out is overwritten after `clear`: a Block keeps nothing of its counts."""

    def __init__(self, size: int) -> None:
        self._memory, self._used = np.empty(size, np.uint8), 0
        self._address = _address(self._memory)

    def clear(self) -> None:
        self._used = 0

    def zeros(self, size: int) -> np.ndarray:
        start = self._used + self._used % 2  # aligned for uint16
        if start + size > len(self._memory):
            return np.zeros(size, np.uint8)
        self._used = start + size
        piece = self._memory[start : self._used]
        piece.fill(0)
        return piece

    def join(self, blocks: Sequence[np.ndarray]) -> np.ndarray:
        """Blocks of rows as one array, which is a copy unless they lie here in order."""
        first = blocks[0]
        if len(blocks) == 1:
            return first
        start = stop = _address(first) - self._address
        for block in blocks:
            in_place = 0 <= stop < self._used and _address(block) - self._address == stop
            if not in_place or block.dtype != first.dtype:
                return np.concatenate(blocks)
            stop += block.nbytes
        return self._memory[start:stop].view(first.dtype).reshape(-1, *first.shape[1:])


def _address(array: np.ndarray) -> int:
    return array.ctypes.data
