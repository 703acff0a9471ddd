from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

from pbmstream import units
from pbmstream.cli import options
from pbmstream.errors import PbmstreamError


def run(
    source: options.From = "tcp://127.0.0.1:5556",
    as_json: Annotated[
        bool, Option("--json", help="Print each message as a line of JSON.")
    ] = False,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Append the beam readings.")] = None,
    duration: Annotated[
        float | None, options.measured(units.TIME, "TIME", "Stop after this long.")
    ] = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Show the beam and the alarms in the terminal."""
    import json
    import math
    import threading
    import time

    from pbmstream.cli.children import on_stop_signal
    from pbmstream.client.subscriber import Subscriber
    from pbmstream.monitor.beam_log import beam_log
    from pbmstream.monitor.terminal import TerminalView

    stopping = threading.Event()
    until = time.monotonic() + (math.inf if duration is None else duration)
    on_stop_signal(stopping.set)
    topics = ("beam", "frame", "alarm", "status") + (() if as_json else ("dose",))
    heard = False
    with ExitStack() as stack:
        subscriber = stack.enter_context(Subscriber(source, topics, key=key, server_key=server_key))
        log = stack.enter_context(beam_log(csv)) if csv else None
        view = None if as_json else stack.enter_context(TerminalView(source))
        while not stopping.is_set() and time.monotonic() < until:
            try:
                message = subscriber.receive(timeout=0.2)
            except TimeoutError:
                message = None
            heard |= message is not None
            if log and message:
                log(message)
            if view:
                view.update(message)
            elif message:
                print(json.dumps({"topic": message.topic} | message.data), flush=True)
    if not (heard or stopping.is_set()):
        raise PbmstreamError(
            f"nothing was heard from {source}: is the processor running, and does it publish there?"
        )
