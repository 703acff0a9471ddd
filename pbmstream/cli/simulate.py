from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from pbmstream.cli import options
from pbmstream.errors import InputError

if TYPE_CHECKING:
    from pbmsim.microscope import Microscope

_ARRAY_FILES = (".npy", ".npz", ".mat")


def run(
    to: Annotated[str | None, Option(metavar="ADDR", help="Send to this processor.")] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write a .pbm recording, or .npy, .npz or .mat.")
    ] = None,
    example: Annotated[
        int, Option(help="The paper's example, 1 to 6, that sets the defaults.")
    ] = 1,
    image: Annotated[Path | None, Option(help="A picture to use as the specimen.")] = None,
    size: options.Size = None,
    frames: Annotated[int, Option(min=0, help="0 runs until stopped.")] = 1,
    seed: Annotated[int, Option(min=0)] = 0,
    beam: Annotated[
        str, Option(help="ar1, steady, step, decay, hum, blanking or flicker.")
    ] = "ar1",
    beam_trace: Annotated[
        Path | None,
        Option(metavar="FILE", help="A measured current (.npy or CSV) to stretch over the scan."),
    ] = None,
    dose: Annotated[float | None, Option(help="The beam's mean particles a pixel.")] = None,
    current_pa: Annotated[float | None, Option(help="In place of --dose.")] = None,
    correlation: options.Correlation = None,
    variation: Annotated[
        float | None, Option(help="The beam's spread, or its step's size.")
    ] = None,
    event_pixel: Annotated[int | None, Option(help="When the step or the blanking comes.")] = None,
    yields: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="The specimen's range.")
    ] = None,
    subacquisitions: options.Subacquisitions = None,
    dwell: options.Dwell = 2e-6,
    pixel_size: options.PixelSize = None,
    serpentine: options.Serpentine = False,
    flyback: options.Flyback = None,
    rate: Annotated[
        str, Option(metavar="PX/S|max", help="Pace the scan at this pixel rate.")
    ] = "max",
    rows_per_message: Annotated[int, Option(min=1)] = 1,
    stream: options.Stream = None,
    truth: Annotated[
        Path | None, Option(metavar="FILE", help="Save the true η and dose (.npz).")
    ] = None,
    drop: Annotated[float, Option(metavar="P", help="The chance to drop a message.")] = 0.0,
    repeat: Annotated[float, Option(metavar="P", help="The chance to repeat a message.")] = 0.0,
    reorder: Annotated[float, Option(metavar="P", help="The chance to reorder a message.")] = 0.0,
    abort: Annotated[
        int | None, Option(metavar="ROWS", min=0, help="Fall silent after so many rows.")
    ] = None,
    waveform: Annotated[
        bool, Option("--waveform", help="Write a digitiser's 2×N trace to --out.")
    ] = False,
    bind: options.Bind = False,
    timeout: options.Timeout = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Stand in for a detector."""
    flags = dict(locals())
    if (to is None) == (out is None):
        raise InputError("give either --to ADDR or --out FILE")
    suffix = out.suffix.lower() if out else None
    if (out or waveform) and suffix not in (_ARRAY_FILES if waveform else (".pbm", *_ARRAY_FILES)):
        raise InputError(f"--out must end in {'' if waveform else '.pbm, '}.npy, .npz or .mat")
    if frames == 0 and (out or truth):
        raise InputError("--frames 0 runs for ever, so it can't go with --out or --truth")
    if suffix in _ARRAY_FILES and (drop or repeat or reorder or abort is not None):
        raise InputError("an array has no messages to drop, repeat, reorder or abort: write a .pbm")
    pixel_rate = options.parse_rate("--rate", rate)

    from pbmsim import acquisition
    from pbmsim.faults import Faults
    from pbmstream.client.push_socket import PushSocket
    from pbmstream.client.sender import fresh_stream_name
    from pbmstream.protocol.messages import End, as_stream_name

    name = fresh_stream_name("sim") if stream is None else as_stream_name(stream)
    scan = acquisition.Acquisition(_microscope(flags), name, frames, keep_truth=truth is not None)
    messages = Faults(drop, repeat, reorder, abort).apply(scan.messages(rows_per_message), seed)
    end = End(name) if abort is None else None
    if to:
        with PushSocket(to, timeout, bind=bind, key=key, server_key=server_key) as socket:
            acquisition.send(messages, end, socket, pixel_rate)
        print(f"sent {name!r} to {to}")
    elif out and waveform:
        print("wrote", acquisition.save_array(scan.waveform(seed), "trace", out))
    elif out and suffix in _ARRAY_FILES:
        print("wrote", acquisition.save_array(scan.counts(), "counts", out))
    elif out:
        print(
            "wrote", acquisition.record(messages, end, out, None if rate == "max" else pixel_rate)
        )
    if truth:
        print("wrote", scan.save_truth(truth))


def _microscope(flags: dict[str, Any]) -> "Microscope":
    from dataclasses import replace

    from pbmsim import examples, specimens
    from pbmsim.beam_traces import read_beam_trace
    from pbmsim.microscope import Microscope
    from pbmstream.protocol.limits import Limits
    from pbmstream.protocol.messages import check_scan
    from pbmstream.protocol.scan import Scan

    preset, fields = examples.example(flags["example"]), options.scan_fields(flags)
    stated = Scan(1, 1, 1, flags["dose"], **fields).nominal_dose
    names = ("correlation", "variation", "event_pixel")
    shape = {name: flags[name] for name in names if flags[name] is not None}
    beam = replace(preset.beam, kind=flags["beam"], dose=stated or preset.beam.dose, **shape)
    if flags["beam_trace"]:
        if beam.kind != "ar1" or shape:
            raise InputError(
                "--beam-trace is the whole beam: only its mean dose or current can be set"
            )
        trace = read_beam_trace(flags["beam_trace"])
        beam = replace(beam, trace=trace, trace_frames=max(flags["frames"], 1))
    elif beam.kind == "ar1":  # a data sheet's figures, which the sequential method needs
        fields.update(correlation=beam.correlation, variation=beam.variation)
    n = flags["subacquisitions"]
    n = examples.subacquisitions_for(beam.dose) if n is None else n
    size = options.parse_size(flags["size"])
    check_scan(Scan(*(size or (1, 1)), n), Limits())
    if flags["image"]:
        picture = specimens.read_picture(flags["image"], size)
    else:
        picture = specimens.procedural(*(size or (512, 512)), flags["seed"])
    eta = specimens.scaled(picture, flags["yields"] or preset.yields)
    return Microscope(eta, beam, n, flags["seed"], dose=beam.dose, **fields)
