"""The files in a folder that a command can take."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import tifffile

from pbmstream.errors import InputError
from pbmstream.formats.importers import SUFFIXES, ImportOptions, is_recording
from pbmstream.formats.importers.containers.hdf5.files import open_hdf5
from pbmstream.formats.importers.waveforms.digitisers import TEXT_SUFFIXES
from pbmstream.formats.importers.waveforms.parts import part_after

_RESULT_STEM = re.compile(r"(frame|integrated)-\d{6,}(-\d+)?")
_EXPORT_SUFFIXES = (".tif", ".hspy")  # those that could pass for counts
_HEADERLESS = (".raw", ".dat")
_SIGNED = re.compile(r'software("|&quot;): ("|&quot;)pbmstream')


def _natural(name: str) -> tuple[str, str]:
    """scan2 comes before scan10, and frame-000000 before frame-000000-1."""
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), os.path.splitext(name)[0]), name


def _walk(folder: Path) -> Iterator[Path]:
    """At any depth, in order. Hidden files are unfinished ones, or an operating system's."""

    def fail(error: OSError) -> None:
        raise InputError(f"{error.filename}: {error.strerror}")

    for parent, folders, names in os.walk(folder, onerror=fail):
        folders[:] = sorted((name for name in folders if name[0] != "."), key=_natural)
        yield from (Path(parent, name) for name in sorted(names, key=_natural) if name[0] != ".")


def is_result(path: Path) -> bool:
    """One that can't be opened counts if it has a result's name, so that it is reported."""
    if path.suffix.lower() != ".h5":
        return False
    with suppress(OSError, InputError), open_hdf5(path) as file:
        return str(file.attrs.get("format")) == "pbmstream result"
    return bool(_RESULT_STEM.fullmatch(path.stem))


def _is_export(path: Path) -> bool:
    if path.suffix.lower() not in _EXPORT_SUFFIXES:
        return False
    with suppress(Exception):  # a file that can't be read is left for its importer to explain
        if path.suffix.lower() == ".hspy":
            with open_hdf5(path) as file:
                signals = file["Experiments"].values()
                return any("pbmstream" in signal["original_metadata"].attrs for signal in signals)
        with tifffile.TiffFile(path) as file:
            description = file.ome_metadata or (file.imagej_metadata or {}).get("Info", "")
            return bool(_SIGNED.search(description))
    return False


def is_input(path: Path, options: ImportOptions) -> bool:
    """Whether `process` takes it. An output folder also holds what was made from its recordings."""
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES or (suffix in _HEADERLESS and not options.raw_type):
        return False
    if suffix in TEXT_SUFFIXES and not (suffix == ".csv" and options.size):
        return False  # notes and exported tables lie in such folders too
    # These two are read with another file. The second is how Rohde & Schwarz store samples.
    if path.absolute() == options.scan_file or path.name.lower().endswith(".wfm.bin"):
        return False
    return not (is_result(path) or _is_export(path))


def without_later_parts(files: list[Path]) -> list[Path]:
    """The first of each run of numbered files."""
    later = {part_after(file) for file in files if part_after(file) != file}
    return [file for file in files if file not in later]


def is_ours(path: Path) -> bool:
    return is_recording(path) or is_result(path)


def with_folders_opened(paths: list[Path], wanted: Callable[[Path], bool], what: str) -> list[Path]:
    """Each folder is replaced by the wanted files in it. A file that was named is always kept."""
    files, empty = [], []
    for path in paths:
        found = list(filter(wanted, _walk(path))) if path.is_dir() else [path]
        files += found
        empty += [] if found else [path]
    if not files:
        raise InputError(f"{empty[0]}: this folder holds no {what}")
    return list({os.path.abspath(file): file for file in files}.values())
