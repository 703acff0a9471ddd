"""The channels of a waveform file of any format."""

from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from pbmstream.errors import InputError, about
from pbmstream.formats.importers.containers import READERS, open_arrays
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.waveforms.channels import Channel, array_channels, stated_rate
from pbmstream.formats.importers.waveforms.csv_files import csv_channels
from pbmstream.formats.importers.waveforms.parts import has_part, joined, part_after, parts_from
from pbmstream.formats.importers.waveforms.raw import raw_channels
from pbmstream.formats.importers.waveforms.scopes import scope_channels
from pbmstream.formats.importers.waveforms.tdms import tdms_channels
from pbmstream.formats.importers.waveforms.wav import wav_channels

_SCOPES, _RAW = (".trc", ".wfm", ".isf", ".bin"), (".raw", ".dat")
TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
DIGITISER_SUFFIXES = (".tdms", ".wav", *TEXT_SUFFIXES, *_SCOPES, *_RAW)


def holds_waveform(path: Path, options: ImportOptions) -> bool:
    stated = options.raw_type or options.sample_rate
    if not stated and options.size and path.suffix.lower() in READERS:
        with ExitStack() as stack, suppress(InputError):
            arrays = open_arrays(path, stack, options.limits)
            if all(len(array.shape) < 3 for array in arrays.values()):
                return any(stated_rate(arrays, name) for name in arrays)
    return bool(stated) or path.suffix.lower() in DIGITISER_SUFFIXES


def open_channels(path: Path, options: ImportOptions, stack: ExitStack) -> list[Channel]:
    """They can be read until `stack` closes."""
    if not path.is_file():
        raise InputError("it is a folder, not a file" if path.is_dir() else "no such file")
    paths = parts_from(path) if options.parts else [path]
    if options.raw_type or path.suffix.lower() in _RAW:
        channels = raw_channels(paths, options)
    else:
        channels = _in_turn([_described_channels(each, options, stack) for each in paths])
    if options.parts:
        note = f"it is read as {len(paths)} part(s), up to {paths[-1].name}"
    elif has_part(path, 1):
        note = f"if {part_after(path).name} is a later part of the same run, give --parts"
    else:
        return channels
    return [each._replace(notes=(*each.notes, note)) for each in channels]


def _in_turn(parts: list[list[Channel]]) -> list[Channel]:
    if len({tuple((each.name, each.rate) for each in part) for part in parts}) > 1:
        raise InputError("its parts differ in their channels or their sample rates")
    return [
        same[0]._replace(
            length=sum(lengths := [each.length for each in same]),
            read=joined([each.read for each in same], lengths),
            notes=tuple(note for each in same for note in each.notes),
        )
        for same in zip(*parts, strict=True)
    ]


def _described_channels(path: Path, options: ImportOptions, stack: ExitStack) -> list[Channel]:
    suffix = path.suffix.lower()
    if suffix in TEXT_SUFFIXES:
        return csv_channels(path, options)
    if suffix == ".wav":
        return wav_channels(path, options)
    if suffix == ".tdms":
        return tdms_channels(path, options, stack)
    if suffix in _SCOPES:
        return scope_channels(path, options)
    return array_channels(open_arrays(path, stack, options.limits), options)


def scan_file_channels(options: ImportOptions, stack: ExitStack) -> list[Channel]:
    if options.scan_file is None:
        return []
    with about(options.scan_file):
        channels = open_channels(options.scan_file, replace(options, variable=None), stack)
    name = options.scan_file.name
    return [each._replace(name=f"{name}/{each.name}") for each in channels]
