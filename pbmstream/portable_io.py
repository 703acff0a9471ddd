"""Reading files and standard input in ways that also work on Windows."""

import os
import sys
from pathlib import Path
from typing import BinaryIO

_GENERIC_READ = 0x80000000  # these three are arguments of Windows' CreateFile
_SHARE_READ_WRITE_DELETE = 7
_OPEN_EXISTING = 3


def open_shared(path: Path) -> BinaryIO:
    """Unbuffered, for a file that its writer may rename or delete. On Windows, `open` bars both."""
    if sys.platform != "win32":
        return path.open("rb", buffering=0)
    import ctypes
    import msvcrt
    from ctypes.wintypes import DWORD, HANDLE, LPCWSTR, LPVOID

    create = ctypes.WinDLL("kernel32", use_last_error=True).CreateFileW
    create.argtypes, create.restype = (LPCWSTR, DWORD, DWORD, LPVOID, DWORD, DWORD, HANDLE), HANDLE

    def opener(name: str, flags: int) -> int:
        handle = create(name, _GENERIC_READ, _SHARE_READ_WRITE_DELETE, None, _OPEN_EXISTING, 0, 0)
        if handle == HANDLE(-1).value:
            raise ctypes.WinError(ctypes.get_last_error())
        return msvcrt.open_osfhandle(handle, os.O_RDONLY)

    return open(str(path), "rb", buffering=0, opener=opener)  # ptufile needs it to have a name


def take_stdin() -> BinaryIO:
    """Standard input as unbuffered bytes, for the caller alone. Others then find it empty.

    On Windows, SciPy's libraries look at it as they load, and hang if a thread is waiting on it.
    """
    descriptor = os.dup(0)
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    return open(descriptor, "rb", buffering=0)  # on Windows, this also sets binary mode
