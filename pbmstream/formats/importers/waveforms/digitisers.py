"""The channels of a waveform file of any format."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from pbmstream.errors import InputError, about
from pbmstream.formats.importers.containers import open_arrays
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.waveforms.channels import Channel, array_channels
from pbmstream.formats.importers.waveforms.raw import raw_channels
from pbmstream.formats.importers.waveforms.scopes import scope_channels
from pbmstream.formats.importers.waveforms.tdms import tdms_channels

_SCOPES, _RAW = (".trc", ".wfm", ".isf", ".bin"), (".raw", ".dat")
DIGITISER_SUFFIXES = (".tdms", *_SCOPES, *_RAW)


def holds_waveform(path: Path, options: ImportOptions) -> bool:
    stated = options.raw_type or options.sample_rate
    return bool(stated) or path.suffix.lower() in DIGITISER_SUFFIXES


def open_channels(path: Path, options: ImportOptions, stack: ExitStack) -> list[Channel]:
    """They can be read until `stack` closes."""
    suffix = path.suffix.lower()
    if not path.is_file():
        raise InputError("it is a folder, not a file" if path.is_dir() else "no such file")
    if options.raw_type or suffix in _RAW:
        return raw_channels(path, options, stack)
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
