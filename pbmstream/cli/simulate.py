from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pbmstream import units
from pbmstream.cli import options
from pbmstream.cli.options import OUTPUT, SCAN, flag, measured
from pbmstream.errors import InputError

if TYPE_CHECKING:
    from pbmsim.digitiser import Digitiser
    from pbmsim.microscope import Microscope

_ARRAY_FILES = (".npy", ".npz", ".mat")
_BEAM, _DETECTOR, _MESSAGES = "The beam", "The detector", "Messages"
_PHYSICAL = "A physical detector, for --waveform"
# Flags that only the physical detector has, with their defaults.
_OF_A_SCINTILLATOR = {
    "scintillator": None,
    "excess_variance": 0,
    "gain": 1,
    "bits": 12,
    "ramped": False,
}
_MOST_PULSES_PA = 2.0  # above it, single Gaussian pulses are no model of a detector


def _share(group: str, text: str, hidden: bool = False) -> Any:
    return measured(units.FRACTION, "FRACTION", text, group, hidden=hidden)


def run(
    *,
    to: Annotated[str | None, flag(OUTPUT, "Send to this processor.", metavar="ADDR")] = None,
    out: Annotated[
        Path | None, flag(OUTPUT, "Write a .pbm recording, or .npy, .npz or .mat.", metavar="FILE")
    ] = None,
    waveform: Annotated[
        bool, flag(OUTPUT, "Write a digitiser's 2×N trace to --out.", "--waveform")
    ] = False,
    truth: Annotated[
        Path | None, flag(OUTPUT, "Save the true η and dose (.npz).", metavar="FILE")
    ] = None,
    stream: options.Stream = None,
    example: Annotated[int, flag(SCAN, "The paper's example, 1 to 6, that sets the defaults.")] = 1,
    image: Annotated[Path | None, flag(SCAN, "A picture to use as the specimen.")] = None,
    yields: Annotated[
        tuple[float, float] | None, flag(SCAN, "The specimen's range.", metavar="LOW HIGH")
    ] = None,
    size: options.Size = None,
    frames: Annotated[int, flag(SCAN, "0 runs until stopped.", min=0)] = 1,
    seed: Annotated[int, flag(SCAN, "The same seed gives the same counts.", min=0)] = 0,
    subacquisitions: options.Subacquisitions = None,
    dwell: options.Dwell = 2e-6,
    pixel_size: options.PixelSize = None,
    serpentine: options.Serpentine = False,
    flyback: options.Flyback = None,
    beam: Annotated[
        str, flag(_BEAM, "ar1, steady, step, decay, hum, blanking or flicker.")
    ] = "ar1",
    beam_trace: Annotated[
        Path | None,
        flag(_BEAM, "A measured current (.npy or CSV) to stretch over the scan.", metavar="FILE"),
    ] = None,
    dose: Annotated[float | None, flag(_BEAM, "The beam's mean particles per pixel.")] = None,
    current_pa: Annotated[
        float | None, measured(units.PICOAMPS, "CURRENT", "In place of --dose.", _BEAM)
    ] = None,
    correlation: Annotated[
        float | None, flag(_BEAM, "The beam's correlation from pixel to pixel.")
    ] = None,
    variation: Annotated[
        float | None, _share(_BEAM, "The beam's spread, or its step's size.")
    ] = None,
    event_pixel: Annotated[int | None, flag(_BEAM, "When the step or the blanking comes.")] = None,
    excess_variance: Annotated[
        float, flag(_DETECTOR, "A burst's variance is η + B·η².", metavar="B")
    ] = 0.0,
    gain_law: Annotated[
        str, flag(_DETECTOR, "gamma, lognormal, two-populations or by-material.", hidden=True)
    ] = "gamma",
    dark_counts: Annotated[float, flag(_DETECTOR, "Dark counts per pixel.")] = 0.0,
    tail: Annotated[
        float,
        options.steps_or_time(_DETECTOR, "The decay time, in sub-acquisitions or as in 27ns."),
    ] = 0.0,
    dead_time: Annotated[
        float,
        options.steps_or_time(_DETECTOR, "After each electron, in sub-acquisitions or as in 5ns."),
    ] = 0.0,
    afterpulses: Annotated[float, _share(_DETECTOR, "The chance of one for each electron.")] = 0.0,
    scintillator: Annotated[
        float | None,
        measured(units.TIME, "TIME", "Its decay time; 27ns if left out above 2 pA.", _PHYSICAL),
    ] = None,
    gain: Annotated[float, flag(_PHYSICAL, "At 1, the signal just fits the range.", min=0)] = 1.0,
    bits: Annotated[int, flag(_PHYSICAL, "The digitiser's.", min=4, max=24)] = 12,
    ramped: Annotated[bool, flag(_PHYSICAL, "The beam never rests.", "--ramped")] = False,
    rate: Annotated[
        str, flag(_MESSAGES, "Pace the scan at this pixel rate.", metavar="PX/S|max")
    ] = "max",
    rows_per_message: Annotated[
        int, flag(_MESSAGES, "Rows in each message.", min=1, hidden=True)
    ] = 1,
    drop: Annotated[float, _share(_MESSAGES, "The chance to drop a message.", hidden=True)] = 0.0,
    repeat: Annotated[
        float, _share(_MESSAGES, "The chance to repeat a message.", hidden=True)
    ] = 0.0,
    reorder: Annotated[
        float, _share(_MESSAGES, "The chance to reorder a message.", hidden=True)
    ] = 0.0,
    abort: Annotated[
        int | None,
        flag(_MESSAGES, "Fall silent after so many rows.", metavar="ROWS", min=0, hidden=True),
    ] = None,
    sending: options.SendingFlags,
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
    if out and (sending.sparse or sending.acknowledged):
        raise InputError("--sparse and --acknowledged are ways of sending: they go with --to")
    pixel_rate = options.parse_rate("--rate", rate)

    from pbmsim import acquisition
    from pbmsim.faults import Faults
    from pbmstream.client.links import open_link
    from pbmstream.client.sender import fresh_stream_name
    from pbmstream.protocol.messages import End, as_stream_name

    name = fresh_stream_name("sim") if stream is None else as_stream_name(stream)
    scan = acquisition.Acquisition(_microscope(flags), name, frames, keep_truth=truth is not None)
    messages = Faults(drop, repeat, reorder, abort).apply(scan.messages(rows_per_message), seed)
    end = End(name) if abort is None else None
    if to:
        with open_link(to, **vars(sending)) as link:
            acquisition.send(messages, end, link, pixel_rate)
        print(f"sent {name!r} to {to}")
    elif out:
        if waveform:
            trace = scan.waveform(_digitiser(flags, scan.microscope), seed)
            path = acquisition.save_array(trace, "trace", out)
        elif suffix in _ARRAY_FILES:
            path = acquisition.save_array(scan.counts(), "counts", out)
        else:
            path = acquisition.record(messages, end, out, None if rate == "max" else pixel_rate)
        print("wrote", options.warn_if_renamed(out, path))
    if truth:
        print("wrote", options.warn_if_renamed(truth, scan.save_truth(truth)))


def _microscope(flags: dict[str, Any]) -> "Microscope":
    from dataclasses import replace

    from pbmsim import examples, specimens
    from pbmsim.beam_traces import read_beam_trace
    from pbmsim.detectors import DetectorFaults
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
    n = 1 if flags["waveform"] else flags["subacquisitions"]
    n = examples.subacquisitions_for(beam.dose) if n is None else n
    size = options.parse_size(flags["size"])
    check_scan(Scan(*(size or (1, 1)), n), Limits())
    if flags["image"]:
        picture = specimens.read_picture(flags["image"], size)
    else:
        picture = specimens.procedural(*(size or (512, 512)), flags["seed"])
    eta = specimens.scaled(picture, flags["yields"] or preset.yields)
    for name in ("tail", "dead_time"):
        flags[name] = options.in_steps(name, flags[name], flags["dwell"] / n)
    faults = DetectorFaults(**{name: flags[name] for name in DetectorFaults.__annotations__})
    if flags["waveform"] and faults != DetectorFaults(excess_variance=flags["excess_variance"]):
        raise InputError(
            "--waveform draws its own pulses, so it takes no flag of the detector but "
            "--excess-variance"
        )
    current_pa = beam.dose * (Scan(1, 1, 1, dwell_s=flags["dwell"]).picoamps_per_dose or 0)
    if flags["waveform"] and flags["flyback"] is None and _has_scintillator(flags, current_pa):
        fields["flyback_pixels"] = eta.shape[1] / 12  # The blanked level is read from the flyback.
    return Microscope(eta, beam, n, flags["seed"], faults, dose=beam.dose, **fields)


def _has_scintillator(flags: dict[str, Any], current_pa: float) -> bool:
    stated = any(flags[name] != usual for name, usual in _OF_A_SCINTILLATOR.items())
    return stated or current_pa > _MOST_PULSES_PA


def _digitiser(flags: dict[str, Any], microscope: "Microscope") -> "Digitiser":
    from pbmsim.digitiser import Digitiser
    from pbmsim.scintillator import Scintillator
    from pbmstream.estimators.counts.validation import as_positive

    decay, b, gain, bits, ramped = (flags[name] for name in _OF_A_SCINTILLATOR)
    current = microscope.beam.dose * (microscope.scan.picoamps_per_dose or 0)
    if not _has_scintillator(flags, current):
        return Digitiser()
    decay = Scintillator.decay_s if decay is None else as_positive("--scintillator", decay)
    return Digitiser(
        scintillator=Scintillator(decay, excess_variance=b, gain=gain), bits=bits, ramped=ramped
    )
