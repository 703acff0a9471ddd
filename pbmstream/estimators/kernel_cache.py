"""The disk cache of compiled kernels: never stale, and never a reason not to start.

numba looks only at a kernel's own file, though it compiles in helpers and constants from others.
It also raises on a cache file that is cut short or can't be written.
"""

import functools
import hashlib
import importlib.util
import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

log = logging.getLogger(__name__)

_PACKAGES = ("pbmstream", "pbmsim")
# Parsing each module whole would add a tenth of a second to every start.
_IMPORT = re.compile(r"^[ \t]*(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.M)
_DIGEST_BYTES = hashlib.sha256().digest_size


class KernelCache(FunctionCache):
    """Raises RuntimeError if no folder can hold it, and OSError if the source can't be read."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = source_stamp(function.__code__.co_filename)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # whatever is wrong with it, compiling again puts it right
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            _report_unwritable(error.strerror)


class _CheckedFiles(IndexDataCacheFile):
    """numba writes its index before the code, with no lock, and reuses file names. So a file that
    the index names may hold an older version's code, or another signature's: each says whose it is.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        saved_key, data = super().load(key) or (None, None)
        return data if saved_key == key else None

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):
            return super()._load_index()
        return {}

    def _dump(self, value: Any) -> bytes:
        return self._with_digest(super()._dump(value))  # numba's reader ignores trailing bytes

    def _load_data(self, name: str) -> Any:
        with open(self._data_path(name), "rb") as file:
            stored = file.read()
        whole = self._with_digest(stored[:-_DIGEST_BYTES]) == stored
        return super()._load_data(name) if whole else None

    def _with_digest(self, data: bytes) -> bytes:
        return data + hashlib.sha256(self._source_stamp + data).digest()


@functools.cache
def _report_unwritable(reason: str) -> None:
    log.warning("can't save the compiled kernels (%s): the next start compiles them again", reason)


def source_stamp(path: str) -> bytes:
    """A digest of a module, of those of ours that it imports, and so on in turn."""
    digests, waiting = dict[str, bytes](), [path]
    while waiting:
        if (path := waiting.pop()) not in digests:
            status = os.stat(path)
            digests[path], imported = _read_module(path, status.st_mtime_ns, status.st_size)
            waiting += imported
    return hashlib.sha256(b"".join(sorted(digests.values()))).digest()


@functools.cache
def _read_module(path: str, *version: int) -> tuple[bytes, list[str]]:
    with open(path, "rb") as file:
        source = file.read()
    return hashlib.sha256(source).digest(), list(_imported(source.decode(), path))


def _imported(source: str, path: str) -> Iterator[str]:
    for origin, names, plain in _IMPORT.findall(source):
        module = origin or plain
        first, *rest = module.lstrip(".").split(".")
        if dots := len(module) - len(module.lstrip(".")):
            base = os.path.normpath(os.path.join(path, *[os.pardir] * dots, first, *rest))
        elif first in _PACKAGES:
            base = os.path.join(_package_folder(first), *rest)
        else:
            continue
        for name in re.findall(r"\w+", names) or [""]:
            # `from package import module` brings in that module, and not all that the package has.
            if file := _module_file(os.path.join(base, name)) or _module_file(base):
                yield file


@functools.cache
def _package_folder(name: str) -> str:
    spec = importlib.util.find_spec(name)
    return os.path.dirname(spec.origin) if spec and spec.origin else ""


def _module_file(base: str) -> str | None:
    return next(filter(os.path.isfile, (f"{base}.py", os.path.join(base, "__init__.py"))), None)
