from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pbmstream.cli import options


def run(
    files: Annotated[list[Path], Argument(help="Recordings, or any file that `process` reads.")],
    to: Annotated[str, Option(metavar="ADDR", help="The processor.")] = "tcp://127.0.0.1:5555",
    speed: Annotated[str, Option(metavar="X|max", help="A multiple of the original pace.")] = "1",
    frames: Annotated[str | None, Option(help="Which frames, as in 0,4-7,20-.")] = None,
    loop: Annotated[bool, Option("--loop", help="Start again at the end, until stopped.")] = False,
    passes: Annotated[int, Option(min=1, metavar="N", help="Send it all N times.")] = 1,
    stream: options.Stream = None,
    dose: options.Dose = None,
    variable: options.Variable = None,
    axes: options.Axes = None,
    dwell: options.Dwell = None,
    current_pa: options.Current = None,
    pixel_size: options.PixelSize = None,
    serpentine: options.Serpentine = False,
    flyback: options.Flyback = None,
    size: options.Size = None,
    subacquisitions: options.Subacquisitions = None,
    channel: options.Channels = None,
    sample_rate: options.SampleRate = None,
    volts_per_electron: options.VoltsPerElectron = None,
    bind: options.Bind = False,
    timeout: options.Timeout = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    config: options.ConfigFile = None,
) -> None:
    """Send a recording or an imported file to a processor."""
    reading = options.import_options(locals(), dose=dose)
    import itertools
    import math

    from pbmstream.client.push_socket import PushSocket
    from pbmstream.client.replay import FramePicks, file_messages, replay
    from pbmstream.config import load_config
    from pbmstream.logs import logging_to_stderr
    from pbmstream.protocol.messages import as_stream_name

    multiple, picks = options.parse_rate("--speed", speed), FramePicks(frames)
    limits, paths = load_config(config, {}).limits, options.expand(files)
    every_pass = (
        file_messages(paths, reading, limits, picks, paced=math.isfinite(multiple))
        for _ in (itertools.count() if loop else range(passes))
    )
    with (
        logging_to_stderr(),
        PushSocket(to, timeout, bind=bind, key=key, server_key=server_key) as link,
    ):
        rows = replay(
            every_pass, link, multiple, None if stream is None else as_stream_name(stream)
        )
    print(f"sent {rows} rows to {to}")
