"""One stored result, as the page shows it and hands it out."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from pbmstream.formats.exporters import check_choice, export, export_path
from pbmstream.frames.dose_totals.delivery import dose_per_frame, lit_mask
from pbmstream.frames.panels import panel
from pbmstream.frames.result import Result
from pbmstream.frames.summary import pixel_times, result_facts
from pbmstream.monitor.cards import image_card
from pbmstream.monitor.history import Runs, as_runs
from pbmstream.protocol.scan import reorder_rows
from pbmstream.storage.results import read_result
from pbmstream.text import as_unicode

RESULT_FORMAT = "h5"
_TRACE_SAMPLES = 65536


def result_view(path: Path, denoised: bool) -> dict[str, Any]:
    result = read_result(path)
    scan, names = result.scan, ["conventional", "denoised" if denoised else "eta"]
    panels = [panel(result, name) for name in names + ["dose"] * result.measured]
    return result_facts(result) | {
        "file": as_unicode(f"{path.parent.name}/{path.name}"),
        "cards": [image_card(*each, scan.cols, scan.pixel_size_m) for each in panels],
        "runs": _trace(result) if result.measured else [],
    }


def _trace(result: Result) -> Runs:
    """In pA against seconds, or without a dwell time in particles against pixels."""
    scan, every = result.scan, max(1, result.scan.pixels // _TRACE_SAMPLES) | 1
    lit, dose, error = (
        reorder_rows(scan, image).ravel()[::every]
        for image in (lit_mask(result), *dose_per_frame(result))
    )
    times = pixel_times(scan).ravel()[::every] * (scan.dwell_s or 1.0)
    value, error = (each * (scan.picoamps_per_dose or 1) for each in (dose, error))
    table = np.column_stack([np.ones(len(times)), times, value, error, value, value])[lit]
    row = (scan.cols + scan.flyback_pixels) * (scan.dwell_s or 1)
    return as_runs(table, 0, scan.rows * row, row)


def write_download(path: Path, format_name: str, layer: str, folder: Path) -> Path:
    """Into `folder`, so that the output folder is left as it is."""
    if format_name == RESULT_FORMAT:
        read_result(path)  # nothing but a result is handed out
        return Path(shutil.copy(path, folder))
    check_choice((format_name,), layer)
    wanted = export_path(folder / path.name, format_name, layer)
    return export(read_result(path), format_name, wanted, layer)
