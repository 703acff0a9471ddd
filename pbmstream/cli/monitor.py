import threading
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from pbmstream.cli import options
from pbmstream.errors import InputError, PbmstreamError


def run(
    source: options.From = "tcp://127.0.0.1:5556",
    http: Annotated[str, Option(metavar="HOST:PORT", help="Where to serve.")] = "127.0.0.1:8050",
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="The processor's output folder, for the history and results."),
    ] = None,
    allow_host: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A further name that browsers use (repeatable)."),
    ] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Serve other machines. The page has no login.")
    ] = False,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    with_parent: Annotated[bool, Option("--with-parent", hidden=True)] = False,
) -> None:
    """Serve the page, /metrics and /healthz."""
    from pbmstream.cli.children import on_stop_signal, stop_with_parent
    from pbmstream.monitor.archive import Archive
    from pbmstream.monitor.feed import Feed
    from pbmstream.monitor.web import serve

    stopping = threading.Event()
    on_stop_signal(stopping.set)

    if with_parent:
        stop_with_parent(stopping.set)
    try:
        if out and out.is_file():  # one that is absent may yet be made by the processor
            raise InputError(f"--out {out} is a file: give the processor's output folder")
        # A parent is a processor, which takes in the folder's older results itself.
        folder = Archive(out, look_at_once=not with_parent) if out else nullcontext()
        with Feed(source, key, server_key) as feed, folder as archive:
            serve(
                feed,
                archive,
                http,
                allow_host or [],
                insecure,
                stopping,
                lambda url: print("ready", url, flush=True),
            )
    except PbmstreamError as error:
        if not with_parent:
            raise
        print("failed", error)  # the parent reports it
        raise Exit(1) from None
