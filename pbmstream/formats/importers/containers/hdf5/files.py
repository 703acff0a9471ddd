"""Opening HDF5 files that a writer may have, or have left, open, and finding those they name."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py

from pbmstream.errors import InputError
from pbmstream.text import as_file_name

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_WRITING, _WRITING_SWMR = 1, 5  # the superblock's consistency flags


def is_open_for_writing(path: Path) -> bool:
    """The superblock lies at byte 0, or after a user block at 512, 1024, 2048 and so on."""
    with path.open("rb") as file:
        offset = 0
        while len(block := file.read(24)) == 24:
            if block.startswith(SIGNATURE):
                return block[20 if block[8] < 2 else 11] in (_WRITING, _WRITING_SWMR)
            offset = file.seek(max(512, 2 * offset))
    return False


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """Takes no lock: with one, the acquisition program could not open its own file again."""
    with ExitStack() as stack:
        file = None
        for swmr in (False, True):
            with suppress(OSError):
                file = file or h5py.File(path, "r", locking=False, swmr=swmr)
        try:  # HDF5 heeds a writer's flag only in files that it opens by name
            file = file or h5py.File(stack.enter_context(path.open("rb")), "r")
        except OSError:
            if not is_open_for_writing(path):
                raise
            raise InputError(
                "it is cut short, and its writer has not closed it: try again once it has"
            ) from None
        with file:
            yield file


def folder_of(item: Any, opened: Path) -> Path:
    """The folder of the file that holds `item`, which was reached from the file `opened`."""
    return (opened if item.file.driver == "fileobj" else Path(item.file.filename)).parent


def find_file(name: str, folder: Path) -> Path | None:
    """Where a file that another names is. They are often moved together, and between systems."""
    name = as_file_name(name.replace("${ORIGIN}", str(folder)).replace("\\", "/"))
    places = (folder / name, folder / Path(name).name, Path(name))
    return next((place for place in places if os.path.isfile(place)), None)
