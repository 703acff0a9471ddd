import gc
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated, BinaryIO

from typer import Argument, Exit

from pbmstream import units
from pbmstream.cli import options
from pbmstream.cli.import_flags import ImportFlags
from pbmstream.cli.options import CONNECTION, flag, measured
from pbmstream.errors import InputError, PbmstreamError, about
from pbmstream.text import printable

_SOURCE, _SERVE = "The source", "A processor of its own"
_ANY_PORT = "tcp://127.0.0.1:*"
_BROKE_STATUS = 3


def run(
    source: Annotated[
        str, Argument(help="- for standard input, a named pipe, tcp://HOST:PORT or a growing file.")
    ],
    *,
    keep: Annotated[
        Path | None, flag(_SOURCE, "Save every byte that comes in this new file.", metavar="FILE")
    ] = None,
    buffer: Annotated[
        float,
        measured(units.TIME, "TIME", "How far behind to fall before lines are dropped.", _SOURCE),
    ] = 4.0,
    quiet_time: Annotated[
        float,
        measured(
            units.TIME, "TIME", "A file has ended once it is unchanged for this long.", _SOURCE
        ),
    ] = 60.0,
    stream: options.Stream = None,
    detector: Annotated[
        str | None, flag(_SOURCE, "A profile from `pbmstream calibrate`.", metavar="PROFILE")
    ] = None,
    serve: Annotated[bool, flag(_SERVE, "Start a processor and its live page.", "--serve")] = False,
    out: Annotated[
        Path | None, flag(_SERVE, "Its folder (default results).", metavar="DIR")
    ] = None,
    http: Annotated[
        str | None,
        flag(_SERVE, "Its page's address (default 127.0.0.1:8050).", metavar="HOST:PORT"),
    ] = None,
    to: Annotated[
        str | None,
        flag(CONNECTION, "The processor (default tcp://127.0.0.1:5555).", metavar="ADDR"),
    ] = None,
    sending: options.SendingFlags,
    config: options.ConfigFile = None,
    reading: ImportFlags,
) -> None:
    """Convert a live digitiser's raw or WAV samples, and send the rows to a processor."""
    from pbmstream.cli.children import first_signal_calls, processor_child
    from pbmstream.client.digitiser.buffer import SampleBuffer
    from pbmstream.client.digitiser.sending import send_rows
    from pbmstream.client.digitiser.source import ByteSource, SourceBroke
    from pbmstream.client.digitiser.warm_up import warm_up
    from pbmstream.client.links import open_link
    from pbmstream.client.sender import fresh_stream_name
    from pbmstream.config import load_config
    from pbmstream.estimators.counts.validation import as_positive
    from pbmstream.formats.importers.waveforms.survey import frame_size
    from pbmstream.logs import logging_to_stderr
    from pbmstream.protocol.messages import as_stream_name

    if (out or http) and not serve:
        raise InputError("--out and --http are for a processor of its own: add --serve")
    if serve and (sending.acknowledged or sending.bind or sending.key):
        raise InputError("--serve needs no --acknowledged, --bind or keys: run `serve` for those")
    if reading.no_scan and sending.acknowledged:
        raise InputError("with --no-scan, the journal would hold minutes of rows: use --keep")
    settings = load_config(config, {"detector": detector, "out": out, "http": http, "listen": to})
    importing = reading.to_options(settings).for_detector(settings.settings().detector)
    name, room = as_stream_name(stream or fresh_stream_name()), as_positive("--buffer", buffer)
    frame_size(importing)
    label = "standard input" if source == "-" else source
    sys.setswitchinterval(0.0005)  # or each read waits 5 ms for its turn at the GIL
    with ExitStack() as stack:
        stack.enter_context(logging_to_stderr())
        with about(label):
            origin = ByteSource(source, importing, as_positive("--quiet-time", quiet_time))
        if keep:
            if keep.exists():
                raise InputError(f"--keep {keep} exists, and is not overwritten: give a new name")
            origin.keep = keep.open("xb")
            stack.callback(_close_kept, origin.keep, keep)
        address, serving = settings.listen, None
        if serve:
            print("starting the processor: its first start takes about a minute", file=sys.stderr)
            given = {"config": config, "detector": detector, "out": out, "http": http, "listen": to}
            given |= {} if config else {"listen": to or _ANY_PORT, "publish": _ANY_PORT}
            flags = [f"--{key}={value}" for key, value in given.items() if value is not None]
            # In a process of its own, the processor doesn't compete for this one's GIL.
            ready, serving = stack.enter_context(processor_child("--once", "--monitor", *flags))
            print(ready, flush=True)
            address = ready.split()[1].removeprefix("listen=")
        if not origin.is_pipe:  # a pipe's writer is already running, and can't wait for this
            warm_up()
        link = stack.enter_context(open_link(address, **vars(sending)))
        samples = SampleBuffer(
            origin.blocks(),
            lambda: importing.sample_rate or origin.stated_rate or 0.0,
            room,
            settings.limits.memory_bytes,
            origin.can_wait,
        )
        stack.callback(samples.close)
        warm_up()  # which does nothing a second time
        gc.freeze()  # as in `serve`

        def stop() -> None:
            origin.stop()
            if not origin.growth:  # a file is still read to its present end
                samples.close()

        stack.enter_context(first_signal_calls(stop))
        print(f"waiting for the scan on {printable(label)}", file=sys.stderr, flush=True)
        try:
            with about(label):
                sent = send_rows(samples, importing, lambda: origin.stated_rate, link, name)
        except PbmstreamError as error:
            if keep and not origin.ended:  # the specimen may not survive a second scan
                print(printable(f"{error}. The samples still go into {keep}"), file=sys.stderr)
                for _ in samples:
                    pass
                origin.keep_the_rest()
            if not isinstance(error, SourceBroke):
                raise
        else:
            print(f"sent {sent.rows} rows to {address}, and dropped {sent.dropped_lines} lines")
            if serving:
                serving.wait()
    if origin.keep_error:
        raise PbmstreamError(f"{keep} lacks the later samples: {origin.keep_error}")
    if isinstance(samples.error, SourceBroke):
        print(f"pbmstream: {printable(f'{label}: {samples.error}')}", file=sys.stderr)
        raise Exit(_BROKE_STATUS)
    if samples.error:
        raise samples.error


def _close_kept(file: BinaryIO, path: Path) -> None:
    with suppress(OSError):  # a failed write has been reported
        file.close()
        if not path.stat().st_size:
            path.unlink()
