"""The routes that read the output folder. They work in threads, so the live view never waits."""

import asyncio
import sqlite3
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

from tornado import iostream, web

from pbmstream.errors import PbmstreamError
from pbmstream.formats.exporters import FORMATS
from pbmstream.monitor.archive import Archive
from pbmstream.monitor.handler import HostChecked
from pbmstream.monitor.result_view import RESULT_FORMAT, result_view, write_download
from pbmstream.text import as_unicode

_CHUNK_BYTES = 1 << 20
_NO_FOLDER = "Start the monitor with --out and the processor's output folder to see its history."
_Answer = TypeVar("_Answer")


class _ArchiveRoute(HostChecked):
    async def ask(self, question: Callable[[Archive], _Answer]) -> _Answer:
        """If there is no answer, the reply says why, under `problem`."""
        problem = _NO_FOLDER
        if archive := self.settings["archive"]:
            try:
                return await asyncio.to_thread(question, archive)
            except PbmstreamError as error:
                problem = str(error)
            except (sqlite3.Error, OSError) as error:
                problem = f"The output folder can't be read just now: {error}"
        self.refuse(as_unicode(problem))
        raise web.Finish

    def refuse(self, problem: str) -> None:
        self.send_json({"problem": problem})

    def whole_number(self, name: str) -> int | None:
        if (value := self.number(name)) is not None and value < 0:
            raise web.HTTPError(400)
        return None if value is None else int(value)


class _History(_ArchiveRoute):
    async def get(self) -> None:
        query = self.stream(), self.number("until"), self.whole_number("span") or 0
        self.send_json(await self.ask(lambda archive: archive.history(*query)))


class _DoseMap(_ArchiveRoute):
    async def get(self) -> None:
        stream = self.stream() or ""
        self.send_json({"card": await self.ask(lambda archive: archive.dose_map(stream))})


class _Results(_ArchiveRoute):
    async def get(self) -> None:
        place = self.whole_number("offset") or 0, self.whole_number("frame")
        query = self.stream() or "", *place, self.number("near")
        self.send_json(await self.ask(lambda archive: archive.results(*query)))


class _Result(_ArchiveRoute):
    async def get(self) -> None:
        number, denoised = self.whole_number("id") or 0, bool(self.number("denoised"))
        async with self.settings["one_result_at_a_time"]:  # which bounds the memory
            view = await self.ask(
                lambda archive: result_view(archive.result_path(number), denoised)
            )
        self.send_json(view | {"formats": [RESULT_FORMAT, *FORMATS]})


class _Export(_ArchiveRoute):
    async def get(self) -> None:
        number = self.whole_number("id") or 0
        choice = self.get_query_argument("format"), self.get_query_argument("layer", "eta")
        with tempfile.TemporaryDirectory(prefix="pbmstream-") as folder:
            async with self.settings["one_result_at_a_time"]:
                path = await self.ask(
                    lambda archive: write_download(
                        archive.result_path(number), *choice, Path(folder)
                    )
                )
            await self._send_file(path)

    async def _send_file(self, path: Path) -> None:
        name = quote(as_unicode(path.name), safe="")
        self.set_header("Content-Type", "application/octet-stream")
        self.set_header("Content-Disposition", f"attachment; filename*=UTF-8''{name}")
        self.set_header("Content-Length", path.stat().st_size)
        with path.open("rb") as file, suppress(iostream.StreamClosedError):
            while chunk := file.read(_CHUNK_BYTES):
                self.write(chunk)
                await self.flush()

    def refuse(self, problem: str) -> None:
        self.set_status(404)  # or the browser would save the excuse as the file
        super().refuse(problem)


ROUTES: list[Any] = [
    (r"/api/history", _History),
    (r"/api/dose-map", _DoseMap),
    (r"/api/results", _Results),
    (r"/api/result", _Result),
    (r"/api/export", _Export),
]
