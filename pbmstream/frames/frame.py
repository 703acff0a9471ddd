"""A frame's rows, reduced to histograms, as they gather."""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.frames.reduction import Reduced, reduce_rows
from pbmstream.protocol.scan import Scan, same_settings

_BLOCK_OVERHEAD_BYTES = 1200  # the Python objects around its arrays
_ROW_OVERHEAD_BYTES = 440  # its profile and lags, and its digest in three collections
_RESULT_BYTES_A_PIXEL = 64  # its arrays, and the copies made to lay them out and report them


@dataclass(slots=True)
class Block:
    """Consecutive rows, in acquisition order."""

    stream: str
    frame: int
    row: int
    scan: Scan
    histograms: Histograms
    digests: list[int]
    profiles: np.ndarray  # of the dwell, one per row
    lags: np.ndarray  # `lag_sums`, likewise
    origin: int = 0  # the caller's own mark, such as the first message's sequence number
    arrival: float | None = None  # seconds since 1970
    live: np.ndarray | None = None  # float32 (2, pixels): the live η and dose

    @classmethod
    def reduce(
        cls,
        stream: str,
        frame: int,
        row: int,
        scan: Scan,
        counts: np.ndarray | list[np.ndarray],
        origin: int = 0,
        arrival: float | None = None,
    ) -> "Block":
        """`counts` is (rows, cols, n), or a list of such arrays that follow one another."""
        reduced = reduce_rows(counts if isinstance(counts, list) else [counts], scan)
        block = cls.of_reduced(stream, frame, row, scan, reduced)
        block.origin, block.arrival = origin, arrival
        return block

    @classmethod
    def of_reduced(cls, stream: str, frame: int, row: int, scan: Scan, reduced: Reduced) -> "Block":
        histograms, digests, profiles, lags = reduced
        return cls(stream, frame, row, scan, histograms, digests.tolist(), profiles, lags)

    @property
    def rows(self) -> range:
        return range(self.row, self.row + len(self.digests))

    @property
    def nbytes(self) -> int:
        overhead = _BLOCK_OVERHEAD_BYTES + _ROW_OVERHEAD_BYTES * len(self.digests)
        return self.histograms.nbytes + 8 * self.histograms.pixels + overhead

    def part(self, rows: range) -> "Block":
        first, last, cols = rows.start - self.row, rows.stop - self.row, self.scan.cols
        histograms = self.histograms.part(first * cols, last * cols)
        digests, profiles = self.digests[first:last], self.profiles[first:last]
        return replace(
            self,
            row=rows.start,
            histograms=histograms,
            digests=digests,
            profiles=profiles,
            lags=self.lags[first:last],
        )


@dataclass
class Frame:
    stream: str
    number: int
    scan: Scan
    blocks: list[Block] = field(default_factory=list)
    digests: dict[int, int] = field(default_factory=dict)  # of each row held
    nbytes: int = 0
    lowest_row: int = 0
    scan_changed: bool = False
    conflicted: bool = False  # a row came again with other counts
    arrivals: tuple[float, float] | None = None  # the first and the last
    source: str = ""  # an imported file's name

    def add(self, block: Block) -> None:
        self.scan_changed |= not same_settings(block.scan, self.scan)
        # The lowest row's description, not the first to arrive: order must not change the result.
        if not self.blocks or block.row < self.lowest_row:
            self.scan, self.lowest_row = block.scan, block.row
        if block.arrival is not None:
            times = (block.arrival, *(self.arrivals or ()))
            self.arrivals = min(times), max(times)
        self.blocks.append(block)
        self.digests.update(zip(block.rows, block.digests, strict=True))
        self.nbytes += block.nbytes

    def copy(self) -> "Frame":
        return replace(self, blocks=list(self.blocks), digests=dict(self.digests))

    @property
    def charge(self) -> int:
        """The memory to set aside: what it holds, or what its result will take if that is more."""
        return max(self.nbytes, _RESULT_BYTES_A_PIXEL * self.scan.pixels)

    def charge_with(self, block: Block) -> int:
        return max(self.charge, self.nbytes + block.nbytes)

    @property
    def missing_rows(self) -> int:
        return self.scan.rows - len(self.digests)

    def gaps(self) -> list[range]:
        """The runs of rows that are missing."""
        held = [-1, *sorted(self.digests), self.scan.rows]
        return [range(a + 1, b) for a, b in itertools.pairwise(held) if b > a + 1]
