"""The content of the messages about rows and frames. docs/protocol.md lists their fields."""

import math
from collections.abc import Iterator
from typing import Any

from pbmstream.estimators.methods.interface import LiveRows
from pbmstream.frames.frame import Block
from pbmstream.frames.live import Reading
from pbmstream.protocol.line_order import IN_TURN
from pbmstream.protocol.publications import Publication, in_pieces, number
from pbmstream.protocol.scan import Scan, image_scan, reorder_rows
from pbmstream.results.delivery import where_exposed
from pbmstream.results.result import FrameResult
from pbmstream.results.summary import dose_trace
from pbmstream.results.thinning import block_means, thinning_factor

_TRACE_POINTS = 8192


def _outline(scan: Scan) -> dict[str, Any]:
    return {k: value for k, value in scan.to_dict().items() if k not in ("meta", "conversion")}


def beam_report(
    block: Block, row: int, reading: Reading, reference: float | None, now: float
) -> Publication:
    scale = block.scan.picoamps_per_dose or math.nan
    data = {
        "stream": block.stream,
        "frame": block.frame,
        "row": row,
        "dose": number(reading.dose),
        "dose_std": number(reading.dose_std),
        "current_pa": number(reading.dose * scale),
        "current_std_pa": number(reading.dose_std * scale),
        "scale_std": reading.scale_std,
        "measured": reading.measured,
        "signal": reading.signal,
        "reference_dose": reference,
        "time": now,
    }
    return Publication("beam", data)


def rows_reports(block: Block, rows: LiveRows, now: float) -> Iterator[Publication]:
    scan = block.scan
    layers = {
        "eta": rows.eta,
        "dose": rows.dose,
        "dose_std": rows.dose_std,
        "total": block.totals,
    }
    images = {k: reorder_rows(scan, v.reshape(-1, scan.cols), block.row) for k, v in layers.items()}
    data = {"stream": block.stream, "frame": block.frame, "scan": _outline(image_scan(scan))}
    data |= {"measured": bool(rows.measured.all()), "time": now}
    if (order := scan.conversion.line_order) == IN_TURN:
        yield from in_pieces("rows", data, block.row, images)
        return
    for at, row in enumerate(order.rows(scan.rows)[block.row : block.rows.stop].tolist()):
        # Each pass stands for all of its row's, until the frame's result sums them.
        line = {k: v[at : at + 1] * (1 if k == "eta" else order.repeats) for k, v in images.items()}
        yield from in_pieces("rows", data, row, line)


def preview_reports(result: FrameResult) -> Iterator[Publication]:
    scan = result.scan
    factor = thinning_factor(scan.rows, scan.cols)
    layers = {"eta": result.eta, "dose": where_exposed(result, result.dose), "total": result.total}
    images = {name: block_means(layer, factor, factor) for name, layer in layers.items()}
    data = {"stream": result.stream, "frame": result.frame}
    return in_pieces("preview", data | {"scan": _outline(scan), "binning": factor}, 0, images)


def trace_report(result: FrameResult) -> Publication:
    dose, step = dose_trace(result, _TRACE_POINTS)
    data = {"stream": result.stream, "frame": result.frame, "step_pixels": step}
    return Publication("trace", data | {"dwell_s": result.scan.dwell_s}, {"dose": dose})
