import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from pbmstream.cli import options
from pbmstream.errors import InputError, PbmstreamError

if TYPE_CHECKING:
    from pbmstream.server.server import Server


def run(
    listen: Annotated[
        str | None,
        Option(metavar="ADDR", help="Where detectors connect (default tcp://127.0.0.1:5555)."),
    ] = None,
    connect: Annotated[
        str | None, Option(metavar="ADDR", help="In place of --listen, where the detector binds.")
    ] = None,
    publish: Annotated[
        str | None,
        Option(metavar="ADDR", help="Where subscribers connect (default tcp://127.0.0.1:5556)."),
    ] = None,
    out: options.Out = None,
    record: Annotated[
        bool | None, Option("--record/--no-record", help="Keep the raw counts.")
    ] = None,
    roll_bytes: Annotated[
        int | None, Option(help="Start a new recording file past this size.")
    ] = None,
    method: options.Method = None,
    dose: options.Dose = None,
    correlation: options.Correlation = None,
    variation: options.Variation = None,
    pin: options.Pin = None,
    integrate: options.Integrate = None,
    tolerance: Annotated[
        float | None, Option(help="For the beam-current alarm (default 0.1).")
    ] = None,
    target_dose: Annotated[
        str | None,
        Option(metavar="DOSE", help="Raise an alarm at this dose: '1e17 ions/cm2', or '500 pC'."),
    ] = None,
    logbook: Annotated[
        bool | None, Option("--logbook/--no-logbook", help="Keep a logbook (the default).")
    ] = None,
    idle_timeout: Annotated[
        float | None,
        Option(metavar="S", help="Close a frame after this long without rows (default 10)."),
    ] = None,
    workers: Annotated[int | None, Option(help="Threads that refine frames.")] = None,
    once: Annotated[bool | None, Option("--once", help="Exit after the first stream ends.")] = None,
    key: Annotated[Path | None, Option(help="The processor's .key_secret file.")] = None,
    allow: Annotated[Path | None, Option(help="A folder or file of clients' public keys.")] = None,
    insecure: Annotated[
        bool | None, Option("--insecure", help="Allow other machines in without keys.")
    ] = None,
    monitor: Annotated[
        bool | None, Option("--monitor/--no-monitor", help="Also serve the live page.")
    ] = None,
    http: Annotated[
        str | None, Option(metavar="HOST:PORT", help="The page (default 127.0.0.1:8050).")
    ] = None,
    allow_host: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A further name that browsers use for the page (repeatable)."),
    ] = None,
    log_json: Annotated[bool | None, Option("--log-json", help="Log as JSON lines.")] = None,
    config: options.ConfigFile = None,
) -> None:
    """Run the processor."""
    flags = {name: value for name, value in locals().items() if name != "config"}
    from pbmstream.cli.children import monitor_child, on_stop_signal
    from pbmstream.config import load_config
    from pbmstream.logs import logging_to_stderr
    from pbmstream.server.server import Server

    settings = load_config(config, flags)
    if http and not settings.monitor:
        raise InputError("--http is the address of the page: add --monitor to serve it")
    sys.setswitchinterval(0.0005)  # or a row waits 5 ms for each turn that it needs at the GIL
    with ExitStack() as stack:
        stack.enter_context(logging_to_stderr(settings.log_json))
        server = stack.enter_context(Server(settings))
        ready = f"ready listen={server.listen_address} publish={server.publish_address}"
        if settings.monitor:
            ready += (
                f" monitor={stack.enter_context(monitor_child(server.publish_address, settings))}"
            )
        on_stop_signal(server.stop)
        print(ready, flush=True)
        server.run()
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
