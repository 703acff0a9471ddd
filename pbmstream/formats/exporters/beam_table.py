"""The beam trace as CSV: one line a pixel, in the order acquired."""

import csv
import math
from pathlib import Path

import numpy as np

from pbmstream.protocol.scan import reorder_rows
from pbmstream.results.delivery import dose_per_frame
from pbmstream.results.result import FrameResult, as_scanned
from pbmstream.results.summary import pixel_times

_COLUMNS = ("time_s", "row", "col", "dose", "dose_std", "current_pa", "current_std_pa")


def write_csv(result: FrameResult, path: Path) -> None:
    """Missing rows are left out, and a cell is empty where its value is unknown."""
    scan = (result := as_scanned(result)).scan
    rows, cols = np.meshgrid(result.line_order.rows(scan.rows), range(scan.cols), indexing="ij")
    dose, dose_std = (reorder_rows(scan, image) for image in (result.dose, result.dose_std))
    picoamps = scan.picoamps_per_dose or math.nan
    currents = (reorder_rows(scan, image) * picoamps for image in dose_per_frame(result))
    times = pixel_times(scan) * (scan.dwell_s or math.nan)
    columns = (
        times,
        rows,
        reorder_rows(scan, cols),
        dose,
        dose_std,
        *currents,
    )
    digits = (12, 12, 12, 7, 4, 7, 4)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(_COLUMNS)
        for row in np.flatnonzero(result.valid.any(axis=1)):
            cells = (
                ["" if math.isnan(value) else f"{value:.{kept}g}" for value in column[row].tolist()]
                for column, kept in zip(columns, digits, strict=True)
            )
            writer.writerows(zip(*cells, strict=True))
