"""What an importer makes of a file, laid out for comparing."""

from contextlib import closing
from typing import NamedTuple

import numpy as np

from pbmstream import Scan
from pbmstream.formats.importers import ImportOptions, open_source


class Imported(NamedTuple):
    counts: np.ndarray  # (frames, rows, cols, n)
    valid: np.ndarray  # (frames, rows, cols)
    scan: Scan
    notes: str


def imported(path, **options):
    with closing(open_source(path, ImportOptions(**options))) as source:
        scan = source.scan
        counts = np.zeros((source.frame_count, scan.rows, scan.cols, scan.subacquisitions), int)
        valid = np.zeros(counts.shape[:3], bool)
        for frame, row, block in source.blocks():
            counts[frame, row : row + len(block)] = np.ma.filled(block, 0)
            valid[frame, row : row + len(block)] = ~np.ma.getmaskarray(block).any(axis=2)
        return Imported(counts, valid, scan, "\n".join(map(str, source.notes)))


def assert_holds(found, counts, valid=True):
    """Exactly the `valid` pixels were read, each with its own counts."""
    valid = np.broadcast_to(valid, found.valid.shape)
    np.testing.assert_array_equal(found.valid, valid)
    np.testing.assert_array_equal(found.counts, counts * valid[..., None])
