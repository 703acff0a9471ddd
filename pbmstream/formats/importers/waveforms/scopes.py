"""Oscilloscopes' own files, through RigolWFM, which knows seven makers' formats."""

import gc
import re
import struct
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from pbmstream.errors import InputError, missing_extra
from pbmstream.formats.importers.containers import readable_or_named
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.waveforms.channels import Channel, held_channel
from pbmstream.formats.importers.waveforms.raw import RAW_ADVICE

_WHAT = "an oscilloscope's file"
_MEMORY_A_BYTE = 32  # RigolWFM holds each sample's time and its volts as float64, and copies
_HEADER_BYTES = 8192
# Offsets in LeCroy's descriptor, from its template LECROY_2_3.
_BYTE_ORDER, _SAMPLE_BYTES, _SEGMENTS = 34, 60, 144


def scope_channels(path: Path, options: ImportOptions) -> list[Channel]:
    try:
        from RigolWFM import wfm
    except ImportError:
        advice = f" (for raw binary, {RAW_ADVICE})" if path.suffix.lower() == ".bin" else ""
        raise missing_extra(f"reading an oscilloscope's file{advice}", "scopes") from None
    try:
        wfm.detect_model(str(path))
    except wfm.Parse_WFM_Error:
        raise InputError(
            f"it has the header of no oscilloscope that is known. If it is raw binary, {RAW_ADVICE}"
        ) from None
    declared, segments = _lecroy_layout(path)
    samples_beside = path.with_suffix(".Wfm.bin")  # where Rohde & Schwarz keep them
    stored = sum(each.stat().st_size for each in (path, samples_beside) if each.exists())
    needed = max(declared, stored) * _MEMORY_A_BYTE
    options.limits.check("memory_bytes", needed, "the memory in bytes that reading it takes")
    with warnings.catch_warnings(), readable_or_named(_WHAT):
        if path.suffix.lower() == ".isf":
            return [_isf_channel(path.read_bytes())]
        warnings.simplefilter("ignore", ResourceWarning)  # some of its parsers leave the file open
        try:
            if channels := _keysight_channels(path):
                return channels
            capture = _parse(wfm, path)
        finally:
            gc.collect()
    segments = max(segments, getattr(capture, "frame_count", 1))
    channels = [
        _channel(f"CH{each.channel_number}", each.volts, each.seconds_per_point)
        for each in capture.channels
        if each.volts is not None
    ]
    if not channels:
        raise InputError("it has no analogue channel with samples")
    if segments > 1:
        note = f"it is a sequence of {segments} triggered segments, with the time between them lost"
        channels = [each._replace(notes=(note,)) for each in channels]
    return channels


def _parse(wfm: Any, path: Path) -> Any:
    try:
        return wfm.Wfm.from_file(str(path))
    except MemoryError:
        raise InputError(
            "reading it takes more memory than there is: save it as raw binary, which is read in "
            "pieces"
        ) from None
    except ValueError as error:
        if "support" in str(error):  # a sound file, of a kind that RigolWFM declines
            raise InputError(f"RigolWFM can't read this kind of capture: {error}") from None
        raise


def _lecroy_layout(path: Path) -> tuple[int, int]:
    """The bytes of samples and the segments that it declares. RigolWFM joins segments unsaid."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    descriptor = header[max(header.find(b"WAVEDESC"), 0) :]
    if descriptor[16:26] != b"LECROY_2_3" or len(descriptor) < _SEGMENTS + 4:
        return 0, 1
    number = "<I" if descriptor[_BYTE_ORDER] else ">I"
    size, segments = (
        struct.unpack_from(number, descriptor, at) for at in (_SAMPLE_BYTES, _SEGMENTS)
    )
    return size[0], segments[0]


def _keysight_channels(path: Path) -> list[Channel]:
    """Those of a plain capture. RigolWFM parses them all, but passes on only channels 1 to 4."""
    from RigolWFM.agilent_agxx_bin import AgilentAgxxBin

    if np.fromfile(path, np.uint8, 2).tobytes() != b"AG":
        return []
    channels = []
    for waveform in AgilentAgxxBin.from_bytes(path.read_bytes()).waveforms:
        header, (first, *more) = waveform.wfm_header, waveform.buffers
        if header.segment_index or more:
            return []
        if first.data_header.buffer_type == AgilentAgxxBin.BufferTypeEnum.normal_float32:
            name = re.sub(r"^(?=\d+$)", "CH", header.waveform_label.strip())
            channels.append(
                _channel(name, np.frombuffer(first.data_raw, "<f4"), header.x_increment)
            )
    return channels


def _isf_channel(data: bytes) -> Channel:
    """RigolWFM takes every sample as signed, and a last byte of 10 or 13 for the end of a line."""
    if not (curve := re.search(rb"CURVE? +#([1-9])", data[:_HEADER_BYTES], re.IGNORECASE)):
        raise ValueError("it has no binary curve")
    header, start = data[: curve.start()].decode("latin-1").upper(), curve.end() + int(curve[1])

    def field(name: str, default: str) -> str:  # by the short form of its name
        return (re.findall(rf"(?:^|[:;]){name}\w* +([^;]+)", header) or [default])[-1].strip()

    if field("PT_F", "Y") != "Y":
        raise InputError("it holds an envelope and not samples: save it without peak detection")
    kind = {"RI": "i", "RP": "u", "FP": "f"}[field("BN_F", "RI")]
    dtype = np.dtype(f"{'>' if field('BYT_O', 'MSB') == 'MSB' else '<'}{kind}{field('BYT_N', '2')}")
    steps = np.frombuffer(data, dtype, int(data[curve.end() : start]) // dtype.itemsize, start)
    volts = (steps - float(field("YOF", "0"))) * float(field("YMU", "1")) + float(field("YZE", "0"))
    return _channel("CH1", volts, float(field("XIN", "0")))


def _channel(name: str, volts: np.ndarray, step: float) -> Channel:
    # The interval is often a float32, in which 1 ns is 0.99999997 ns.
    rate = float(f"{1 / step:.7g}") if step > 0 else None
    return held_channel(name, np.asarray(volts, np.float32), rate)
