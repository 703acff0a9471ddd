import gc
import sys
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from pbmstream import units
from pbmstream.cli import options
from pbmstream.cli.options import CONNECTION, ESTIMATION, OUTPUT, flag, measured
from pbmstream.errors import InputError, PbmstreamError

if TYPE_CHECKING:
    from pbmstream.config import Config
    from pbmstream.server.server import Server

_PAGE, _ALARMS, _ACCESS = "The live page", "Alarms", "Access from other machines"
_NO_SETTINGS = ("config", "estimation", "with_parent")


def _address(text: str, group: str = CONNECTION) -> Any:
    return flag(group, text, metavar="ADDR")


def run(
    *,
    listen: Annotated[
        str | None, _address("Where detectors connect (default tcp://127.0.0.1:5555).")
    ] = None,
    connect: Annotated[
        str | None, _address("In place of --listen, where the detector binds.")
    ] = None,
    acknowledged: Annotated[
        str | None, _address("A second address, for senders that keep each row until it is safe.")
    ] = None,
    publish: Annotated[
        str | None, _address("Where subscribers connect (default tcp://127.0.0.1:5556).")
    ] = None,
    idle_timeout: Annotated[
        float | None,
        measured(
            units.TIME,
            "TIME",
            "Close a frame after this long without rows (default 10 s).",
            CONNECTION,
        ),
    ] = None,
    once: Annotated[
        bool | None, flag(CONNECTION, "Exit after the first stream ends.", "--once")
    ] = None,
    out: options.Out = None,
    record: Annotated[
        bool | None, flag(OUTPUT, "Keep the raw counts.", "--record/--no-record")
    ] = None,
    roll_bytes: Annotated[
        int | None,
        measured(units.BYTES, "SIZE", "Start a new recording file past this size.", OUTPUT),
    ] = None,
    logbook: Annotated[
        bool | None, flag(OUTPUT, "Keep a logbook (the default).", "--logbook/--no-logbook")
    ] = None,
    log_json: Annotated[bool | None, flag(OUTPUT, "Log as JSON lines.", "--log-json")] = None,
    estimation: options.EstimationFlags,
    workers: Annotated[int | None, flag(ESTIMATION, "Threads that refine frames.")] = None,
    tolerance: Annotated[
        float | None,
        measured(
            units.FRACTION, "FRACTION", "How far the beam current may stray (default 10%).", _ALARMS
        ),
    ] = None,
    target_dose: Annotated[
        str | None,
        flag(_ALARMS, "Raise an alarm at this dose: '1e17 ions/cm2', or '500 pC'.", metavar="DOSE"),
    ] = None,
    on_alarm: Annotated[
        str | None,
        flag(
            _ALARMS,
            "Run this at each change of an alarm, with the alarm as JSON on its standard input.",
            metavar="COMMAND",
        ),
    ] = None,
    on_alarm_timeout: Annotated[
        float | None,
        measured(units.TIME, "TIME", "Stop that command after this long (default 10 s).", _ALARMS),
    ] = None,
    monitor: Annotated[
        bool | None, flag(_PAGE, "Also serve the live page.", "--monitor/--no-monitor")
    ] = None,
    http: Annotated[
        str | None, flag(_PAGE, "The page's address (default 127.0.0.1:8050).", metavar="HOST:PORT")
    ] = None,
    allow_host: Annotated[
        list[str] | None,
        flag(_PAGE, "A further name that browsers use for the page (repeatable).", metavar="NAME"),
    ] = None,
    key: Annotated[Path | None, flag(_ACCESS, "The processor's .key_secret file.")] = None,
    allow: Annotated[
        Path | None, flag(_ACCESS, "A folder or file of clients' public keys.")
    ] = None,
    insecure: Annotated[
        bool | None, flag(_ACCESS, "Allow other machines in without keys.", "--insecure")
    ] = None,
    config: options.ConfigFile = None,
    with_parent: Annotated[bool, Option("--with-parent", hidden=True)] = False,
) -> None:
    """Run the processor."""
    flags = {k: value for k, value in locals().items() if k not in _NO_SETTINGS}
    from pbmstream.cli.children import monitor_child, on_stop_signal, stop_with_parent
    from pbmstream.config import load_config
    from pbmstream.logs import logging_to_stderr
    from pbmstream.server.server import Server

    settings = load_config(config, flags | vars(estimation))
    if http and not settings.monitor:
        raise InputError("--http is the address of the page: add --monitor to serve it")
    if allow_host and not settings.monitor:
        raise InputError("--allow-host is a name for the page: add --monitor to serve it")
    sys.setswitchinterval(0.0005)  # or a row waits 5 ms for each turn that it needs at the GIL
    with ExitStack() as stack:
        stack.enter_context(logging_to_stderr(settings.log_json))
        server = stack.enter_context(Server(settings))
        ready = f"ready listen={server.listen_address} publish={server.publish_address}"
        if server.acknowledged_address:
            ready += f" acknowledged={server.acknowledged_address}"
        if settings.monitor:
            ready += (
                f" monitor={stack.enter_context(monitor_child(server.publish_address, settings))}"
            )
        gc.freeze()  # or each full collection walks numba's objects, and holds rows up for 0.1 s
        on_stop_signal(server.stop)
        if with_parent:
            stop_with_parent(server.stop)
        print(ready, flush=True)
        server.run()
    check_all_saved(server)


@contextmanager
def running_server(config: "Config") -> Iterator[tuple["Server", Future[None]]]:
    """A processor on a thread of this process, and its end."""
    from pbmstream.server.background import start_server
    from pbmstream.server.server import Server

    server = Server(config)
    with ThreadPoolExecutor(1) as pool:
        try:
            serving = start_server(server, pool)
            yield server, serving
        finally:
            server.stop()
    serving.result()
    check_all_saved(server)


def check_all_saved(server: "Server") -> None:
    status = server.status()
    problems = (
        (status.write_errors, "write(s) failed"),
        (status.results_lost, "result(s) were not saved"),
        (status.unrecorded_messages, "message(s) were not recorded"),
        (status.frames_failed, "frame(s) could not be refined"),
    )
    found = [f"{count} {text}" for count, text in problems if count]
    if server.left_unread:
        found.append("some rows that were waiting have no result")
    if found:
        raise PbmstreamError(f"{', '.join(found)}: see the log above")
