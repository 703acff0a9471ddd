from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Argument

from pbmstream import units
from pbmstream.cli import options
from pbmstream.cli.import_flags import ImportFlags
from pbmstream.cli.options import CONNECTION, flag, measured
from pbmstream.errors import InputError

_WHAT, _FOLLOW = "What to send", "A file that is still being written"
_QUIET_S = 60.0


def run(
    files: Annotated[list[Path], Argument(help="Recordings, or any file that `process` reads.")],
    *,
    speed: Annotated[
        str | None, flag(_WHAT, "A multiple of the original pace (default 1).", metavar="X|max")
    ] = None,
    frames: Annotated[str | None, flag(_WHAT, "Which frames, as in 0,4-7,20-.")] = None,
    loop: Annotated[bool, flag(_WHAT, "Start again at the end, until stopped.", "--loop")] = False,
    passes: Annotated[int, flag(_WHAT, "Send it all N times.", min=1, metavar="N")] = 1,
    stream: options.Stream = None,
    dose: options.Dose = None,
    follow: Annotated[
        bool, flag(_FOLLOW, "Send a .ptu, raw binary or .pbm file as it grows.", "--follow")
    ] = False,
    quiet_time: Annotated[
        float | None,
        measured(
            units.TIME,
            "TIME",
            f"Stop once the file has not changed for this long (default {_QUIET_S:g} s).",
            _FOLLOW,
        ),
    ] = None,
    to: Annotated[str, flag(CONNECTION, "The processor.", metavar="ADDR")] = "tcp://127.0.0.1:5555",
    sending: options.SendingFlags,
    config: options.ConfigFile = None,
    reading: ImportFlags,
) -> None:
    """Send a recording or an imported file to a processor."""
    import itertools
    import math

    from pbmstream.cli.children import first_signal_calls
    from pbmstream.client.follow import Growth, followed_messages
    from pbmstream.client.links import open_link
    from pbmstream.client.replay import FramePicks, file_messages, replay
    from pbmstream.config import load_config
    from pbmstream.estimators.counts.validation import as_positive
    from pbmstream.formats.folders import without_later_parts
    from pbmstream.logs import logging_to_stderr
    from pbmstream.protocol.messages import as_stream_name

    multiple = options.parse_rate("--speed", "1" if speed is None else speed)
    settings, paths, picks = load_config(config, {}), options.expand(files), FramePicks(frames)
    paths = without_later_parts(paths) if reading.parts else paths
    importing = reading.to_options(settings, dose=dose)
    if follow and (len(paths) > 1 or loop or passes > 1):
        raise InputError("--follow sends one file once: give one file, and no --loop or --passes")
    if quiet_time is not None and not follow:
        raise InputError("--quiet-time says when a growing file is finished: add --follow")
    with ExitStack() as stack:
        stack.enter_context(logging_to_stderr())
        if follow:
            quiet_s = _QUIET_S if quiet_time is None else as_positive("--quiet-time", quiet_time)
            growth = Growth(paths[0], quiet_s)
            stack.enter_context(first_signal_calls(growth.stop))
            every_pass = iter([picks.among(followed_messages(growth, importing))])
        else:
            every_pass = (
                file_messages(
                    paths, importing, settings.limits, picks, paced=math.isfinite(multiple)
                )
                for _ in (itertools.count() if loop else range(passes))
            )
        link = open_link(to, **vars(sending))
        name = None if stream is None else as_stream_name(stream)
        rows = replay(every_pass, stack.enter_context(link), multiple, name)
    print(f"sent {rows} rows to {to}")
