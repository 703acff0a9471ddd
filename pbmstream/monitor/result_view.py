"""One stored result, as the page shows it and hands it out."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from pbmstream.formats.exporters import check_choice, export, export_path
from pbmstream.monitor.cards import image_card
from pbmstream.monitor.history import Runs, as_runs
from pbmstream.results.panels import panel
from pbmstream.results.result import FrameResult
from pbmstream.results.summary import beam_in_time, result_facts
from pbmstream.storage.results import load_result
from pbmstream.text import as_unicode

RESULT_FORMAT = "h5"
_TRACE_SAMPLES = 65536


def result_view(path: Path, denoised: bool) -> dict[str, Any]:
    result = load_result(path)
    scan, names = result.scan, ["conventional", "denoised" if denoised else "eta"]
    panels = [panel(result, name) for name in names + ["dose"] * result.measured]
    return result_facts(result) | {
        "file": as_unicode(f"{path.parent.name}/{path.name}"),
        "cards": [image_card(*each, scan.cols, scan.pixel_size_m) for each in panels],
        "runs": _trace(result) if result.measured else [],
    }


def _trace(result: FrameResult) -> Runs:
    scan = result.scan
    times, value, error = beam_in_time(result, max(1, scan.pixels // _TRACE_SAMPLES) | 1)
    table = np.column_stack([np.ones(len(times)), times, value, error, value, value])
    row = (scan.cols + scan.flyback_pixels) * (scan.dwell_s or 1)
    return as_runs(table[np.isfinite(value)], 0, scan.rows * row, row)


def write_download(path: Path, format_name: str, layer: str, folder: Path) -> Path:
    """Write the file into `folder`, so that the output folder is left as it is."""
    if format_name == RESULT_FORMAT:
        load_result(path)  # nothing but a result is handed out
        return Path(shutil.copy(path, folder))
    check_choice((format_name,), layer)
    wanted = export_path(folder / path.name, format_name, layer)
    return export(load_result(path), format_name, wanted, layer)
