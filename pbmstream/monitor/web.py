"""The read-only web server. The page asks for what it can draw, so a stalled one costs nothing."""

import asyncio
import errno
import logging
import threading
import time
from collections.abc import Callable
from pathlib import Path

import bokeh.util.paths
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from tornado import httpserver, netutil, web

from pbmstream.errors import InputError, PbmstreamError
from pbmstream.monitor.archive import Archive
from pbmstream.monitor.archive_routes import ROUTES
from pbmstream.monitor.feed import Feed
from pbmstream.monitor.handler import HostChecked
from pbmstream.monitor.metrics import ModelCollector
from pbmstream.monitor.plots import plot_items
from pbmstream.monitor.snapshot import snapshot
from pbmstream.transport.sockets import is_loopback

_STATIC = Path(__file__).with_name("static")
_LONGEST_WINDOW_S = 86400.0


class _File(HostChecked, web.StaticFileHandler):
    def get_content_type(self) -> str:
        # Not the system's table: Windows' registry often calls .js plain text.
        kinds = {".js": "text/javascript", ".css": "text/css", ".html": "text/html"}
        return kinds.get(Path(self.absolute_path or "").suffix, "text/plain") + "; charset=utf-8"


class _Plots(HostChecked):
    def get(self) -> None:
        self.send_json(self.settings["plots"])


class _State(HostChecked):
    def get(self) -> None:
        window_s = 10 if (asked := self.number("window")) is None else asked
        if not 1 <= window_s <= _LONGEST_WINDOW_S:
            raise web.HTTPError(400)
        with self.feed.lock:
            state = snapshot(self.feed.model, time.monotonic(), self.stream(), window_s)
        self.send_json(state | {"source": self.feed.address, "started": self.settings["started"]})


class _Picture(HostChecked):
    def get(self) -> None:
        with self.feed.lock:
            view = self.feed.model.streams.get(self.stream() or "")
            if view is None or view.picture is None or view.picture.born != self.number("born"):
                self.set_status(204)  # it has been replaced since the page last asked
                return
            self.write(view.picture.changes(int(self.number("since") or 0)))
        self.set_header("Content-Type", "application/octet-stream")

    def compute_etag(self) -> None:
        return None


class _Metrics(HostChecked):
    def get(self) -> None:
        self.set_header("Content-Type", CONTENT_TYPE_LATEST)
        self.write(generate_latest(self.settings["registry"]))


class _Health(HostChecked):
    def get(self) -> None:
        with self.feed.lock:
            reachable = self.feed.model.reachable(time.monotonic())
        self.set_status(200 if reachable else 503)
        self.set_header("Content-Type", "text/plain")
        self.write("ok\n" if reachable else "the processor is silent\n")


def _application(
    feed: Feed, archive: Archive | None, host: str, more_hosts: list[str]
) -> web.Application:
    registry = CollectorRegistry()
    registry.register(ModelCollector(feed))
    return web.Application(
        [
            (r"/()", _File, {"path": _STATIC, "default_filename": "index.html"}),
            (r"/static/(\w+\.\w+)", _File, {"path": _STATIC}),
            (r"/bokeh/(bokeh\.min\.js)", _File, {"path": bokeh.util.paths.static_path() / "js"}),
            (r"/api/plots", _Plots),
            (r"/api/state", _State),
            (r"/api/picture", _Picture),
            (r"/metrics", _Metrics),
            (r"/healthz", _Health),
            *ROUTES,
        ],
        feed=feed,
        archive=archive,
        one_result_at_a_time=asyncio.Lock(),
        registry=registry,
        plots=plot_items(),
        started=time.time(),
        hosts={name.lower() for name in (host, *more_hosts)},
        on_every_address=host in ("0.0.0.0", "[::]"),
    )


def serve(
    feed: Feed,
    archive: Archive | None,
    address: str,
    more_hosts: list[str],
    insecure: bool,
    stopping: threading.Event,
    ready: Callable[[str], None],
) -> None:
    """Serve until `stopping` is set. `ready` is given the page's URL."""
    host, _, port = address.removeprefix("http://").removesuffix("/").rpartition(":")
    if not host or "/" in host or not (port.isascii() and port.isdigit() and int(port) < 65536):
        raise InputError(f"--http must be like 127.0.0.1:8050, not {address!r}")
    if not (is_loopback(host) or insecure):
        raise InputError(
            f"{address} is open to other machines, and the page has no login: pass --insecure"
        )
    try:
        sockets = netutil.bind_sockets(int(port), host.strip("[]"))
    except OSError as error:
        cause = "already in use" if error.errno == errno.EADDRINUSE else error.strerror
        raise PbmstreamError(f"can't serve on {address} ({cause}): pick another --http") from None
    for name in ("tornado.access", "tornado.general"):  # a line for each refusal would flood
        logging.getLogger(name).setLevel(logging.CRITICAL)

    async def run() -> None:
        server = httpserver.HTTPServer(
            _application(feed, archive, host, more_hosts),
            max_body_size=1024,
            idle_connection_timeout=60,
        )
        server.add_sockets(sockets)
        ready(f"http://{host}:{sockets[0].getsockname()[1]}/")
        while not stopping.is_set():
            await asyncio.sleep(0.1)
        server.stop()

    # Windows' default loop can't watch sockets, and Tornado would emulate that with a thread.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(run())
