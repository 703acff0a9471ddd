"""A frame's rows, reduced to histograms or to noise, as they gather."""

import itertools
import zlib
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.analogue.bands import PixelNoise, reduce_boxes
from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.frames.reduction import Reduced, reduce_rows
from pbmstream.protocol.scan import Scan, same_settings, with_conversion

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
        pieces = counts if isinstance(counts, list) else [counts]
        if scan.conversion.boxes:
            sums = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
            block: Block = AnalogueBlock.of_sums(stream, frame, row, scan, sums)
        else:
            block = cls.of_reduced(stream, frame, row, scan, reduce_rows(pieces, scan))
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
    def pixels(self) -> int:
        return len(self.digests) * self.scan.cols

    @property
    def totals(self) -> np.ndarray:
        return self.histograms.totals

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


@dataclass(slots=True, kw_only=True)
class AnalogueBlock(Block):
    """It has each pixel's noise in place of histograms, profiles and lags."""

    noise: PixelNoise
    live_totals: np.ndarray | None = None  # in electrons, whose size only a live filter knows
    electron_volts: float = 0.0  # that size after these rows, or 0 while it is unknown

    @classmethod
    def of_sums(cls, stream: str, frame: int, row: int, scan: Scan, sums: np.ndarray) -> Self:
        assert scan.conversion.boxes is not None
        if sums.itemsize > 2 and sums.max() > 0xFFFF:
            raise InputError(f"analogue rows hold sums up to 65535, and one is {sums.max()}")
        sums, absent = np.ascontiguousarray(sums, np.uint16), cast(Any, None)
        noise = reduce_boxes(sums, scan.conversion.boxes)
        digests = [zlib.crc32(each.data) for each in noise.values.reshape(len(sums), -1)]
        return cls(stream, frame, row, scan, absent, digests, absent, absent, noise=noise)

    @property
    def totals(self) -> np.ndarray:
        assert self.live_totals is not None
        return self.live_totals

    @property
    def nbytes(self) -> int:
        overhead = _BLOCK_OVERHEAD_BYTES + _ROW_OVERHEAD_BYTES * len(self.digests)
        return self.noise.nbytes + 12 * self.pixels + overhead

    def part(self, rows: range) -> Block:
        first, last, cols = rows.start - self.row, rows.stop - self.row, self.scan.cols
        noise = self.noise.part(first * cols, last * cols)
        return replace(self, row=rows.start, noise=noise, digests=self.digests[first:last])


@dataclass
class Frame:
    stream: str
    number: int
    scan: Scan
    blocks: list[Block] = field(default_factory=list)
    digests: dict[int, int] = field(default_factory=dict)  # of each row held
    nbytes: int = 0
    lowest_row: int = 0
    highest_row: int = 0  # the first of the highest block
    scan_changed: bool = False
    conflicted: bool = False  # a row came again with other counts
    arrivals: tuple[float, float] | None = None  # the first and the last
    source: str = ""  # an imported file's name
    scanned_rows: int | None = None  # where the sender said that it stopped within this frame

    def add(self, block: Block) -> None:
        self.scan_changed |= not same_settings(block.scan, self.scan)
        # By row and not by arrival, as order must not change the result. The lowest row describes
        # the scan, and the highest its conversion: only by then has a converter seen the frame.
        conversion = self.scan.conversion
        if not self.blocks or block.row > self.highest_row:
            conversion, self.highest_row = block.scan.conversion, block.row
        if not self.blocks or block.row < self.lowest_row:
            self.scan, self.lowest_row = block.scan, block.row
        if conversion is not self.scan.conversion:
            self.scan = with_conversion(self.scan, **vars(conversion))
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
    def rows_due(self) -> int:
        return self.scanned_rows or self.scan.rows

    @property
    def missing_rows(self) -> int:
        return self.rows_due - len(self.digests)

    def gaps(self) -> list[range]:
        """The runs of rows that are missing."""
        held = [-1, *sorted(self.digests), self.rows_due]
        return [range(a + 1, b) for a, b in itertools.pairwise(held) if b > a + 1]
