"""A stream's image as it fills in, thinned for the browser."""

import itertools

import numpy as np

from pbmstream.results.thinning import block_means, thinning_factor

LAYERS = ("total", "eta", "dose")
_versions = itertools.count(1)  # shared, so that a new picture is newer than all before it


class Picture:
    """Live rows paint over the frame before, and a refined frame over its own live rows."""

    def __init__(self, rows: int, cols: int) -> None:
        self.size, self.binning = (rows, cols), thinning_factor(rows, cols)
        shape = (-(-rows // self.binning), -(-cols // self.binning))
        self.layers = np.full((len(LAYERS), *shape), np.nan, np.float32)
        self.born = self.version = next(_versions)
        self._row_versions = np.full(shape[0], self.version)
        self._row_frames = np.full(shape[0], -1)
        self._row_members = np.zeros(shape[0], int)
        self.live_frame, self.refined_frame = -1, -1

    def paint_live(self, frame: int, row: int, arrays: dict[str, np.ndarray]) -> None:
        if frame < self.live_frame:  # the detector has restarted
            self._row_frames[:], self.refined_frame = -1, -1
        self.live_frame, self.version = frame, next(_versions)
        across = np.stack([block_means(arrays[name], 1, self.binning) for name in LAYERS[:2]])
        for offset in range(across.shape[1]):
            line = (row + offset) // self.binning
            fresh = self._row_frames[line] != frame or self._row_members[line] >= self.binning
            members = 0 if fresh else self._row_members[line]
            earlier = self.layers[:2, line] * members if members else 0
            self.layers[:2, line] = (earlier + across[:, offset]) / (members + 1)
            self._row_frames[line], self._row_members[line] = frame, members + 1
            self._row_versions[line] = self.version

    def paint_refined(self, frame: int, line: int, arrays: dict[str, np.ndarray]) -> None:
        self.refined_frame, self.version = frame, next(_versions)
        lines = slice(line, line + len(arrays["eta"]))
        not_overtaken = self._row_frames[lines] <= frame
        for layer, name in zip(self.layers, LAYERS, strict=True):
            shown = slice(None) if name == "dose" else not_overtaken
            layer[lines][shown] = arrays[name][shown]
        self._row_members[lines][not_overtaken] = 0
        self._row_versions[lines] = self.version

    def changes(self, since: int) -> bytes:
        """int32 count and line numbers, then float32 (layer, line, col) for those lines."""
        lines = np.flatnonzero(self._row_versions > since)
        return (
            np.append(len(lines), lines).astype("<i4").tobytes() + self.layers[:, lines].tobytes()
        )
