"""PicoQuant .ptu time tags, T2 or T3, as frames."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pbmstream.errors import InputError, missing_extra
from pbmstream.formats.importers.containers import readable_or_named
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.instruments.binning import RowBlock
from pbmstream.instruments.time_tags.converter import TimeTagConverter
from pbmstream.protocol.scan import Scan

_CHUNK = 1 << 20
_IN_MEMORY_RECORDS = 1 << 24
_USUAL_SUBACQUISITIONS = 200
_FEWEST_TICKS = 8  # a sub-acquisition, so that whole ticks leave them nearly equal


def _decode(path: Path) -> tuple[np.ndarray, dict[str, Any], tuple[int, int, int]]:
    """The records, the header's tags, and the masks of line start, line stop and frame change."""
    try:
        import ptufile
    except ImportError:
        raise missing_extra("reading a .ptu file", "ptu") from None
    with readable_or_named("a PicoQuant PTU file"), ptufile.PtuFile(path) as file:
        held = (path.stat().st_size - file.record_offset) // 4
        if held < (stated := file.number_records) or not stated:
            raise InputError(f"it is cut short or empty: it holds {held} of {stated} records")
        # Not read_records: how to have it map the file differs between ptufile's releases.
        encoded = np.memmap(path, np.uint32, "c", file.record_offset, (stated,))
        # In one call, as the overflow count would start again with each.
        records = file.decode_records(
            encoded, out="memmap" if stated > _IN_MEMORY_RECORDS else None
        )
        masks = (file.line_start_mask, file.line_stop_mask, file.frame_change_mask)
        return records, dict(file.tags), masks


class PtuSource:
    frame_count: int | None = None

    def __init__(self, path: Path, options: ImportOptions) -> None:
        self._records, tags, self._masks = _decode(path)
        marks = np.concatenate([chunk[chunk["marker"] != 0] for chunk in self._chunks()])
        starts, stops = (
            marks["time"][marks["marker"] & m != 0].astype(int) for m in self._masks[:2]
        )
        if len(starts) == 0:
            raise InputError(
                "its time tags have no line markers, so they can't be placed in pixels"
            )
        if tags.get("ImgHdr_SinCorrection"):
            raise InputError("its scan is sinusoidal, so its pixels have unequal dwells")
        rows, cols = options.size or (tags.get("ImgHdr_PixY"), tags.get("ImgHdr_PixX"))
        if not (rows and cols):
            raise InputError("its header gives no image size: give --size")

        tick_s = tags["MeasDesc_GlobalResolution"]
        stated_dwell = (
            options.scan_fields.get("dwell_s") or tags.get("ImgHdr_TimePerPixel", 0) / 1e3
        )
        period = float(np.median(np.diff(starts))) if len(starts) > 1 else 0.0
        stops = stops[stops > starts[0]]
        self._line_ticks = None
        if len(stops):
            line = float(np.median(stops - starts[np.searchsorted(starts, stops) - 1]))
        else:
            self._masks = (self._masks[0], 0, self._masks[2])
            self._line_ticks = round(stated_dwell * cols / tick_s) or None
            line = self._line_ticks or period
        if not line:
            raise InputError("it holds one line marker and no dwell time: give --dwell")

        ticks = line / cols
        usual = max(1, min(_USUAL_SUBACQUISITIONS, int(ticks // _FEWEST_TICKS)))
        scan = Scan(
            rows,
            cols,
            usual if options.subacquisitions is None else options.subacquisitions,
            dwell_s=ticks * tick_s,
            serpentine=bool(tags.get("ImgHdr_BiDirect")),
            flyback_pixels=max(period - line, 0) / ticks,
            pixel_size_m=tags.get("ImgHdr_PixResol", 0) * 1e-6 or None,
        )
        self.scan, self._channels = options.describe(scan), options.channels or None
        present = sorted(
            {int(c) for chunk in self._chunks() for c in np.unique(chunk["channel"]) if c >= 0}
        )
        if absent := set(options.channels).difference(present):
            raise InputError(f"channel {min(absent)} has no events; these have: {present}")
        self.notes = [
            f"binned channel(s) {list(options.channels) or present} into {scan.subacquisitions} "
            f"sub-acquisitions of a {ticks:.6g}-tick dwell"
        ]

    def _chunks(self) -> Iterator[np.ndarray]:
        return (self._records[at : at + _CHUNK] for at in range(0, len(self._records), _CHUNK))

    def blocks(self, frame: int | None = None) -> Iterator[RowBlock]:
        converter = TimeTagConverter(
            self.scan,
            channels=self._channels,
            line_start=self._masks[0],
            line_stop=self._masks[1],
            frame_change=self._masks[2],
            line_ticks=self._line_ticks,
        )
        for chunk in self._chunks():
            yield from converter.feed(chunk["time"], chunk["channel"], chunk["marker"])
        yield from converter.finish()

    def close(self) -> None:
        """The records are mapped or in memory, and go with this object."""
