import subprocess
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

from pbmstream.cli import options
from pbmstream.errors import InputError, PbmstreamError

_ANY_PORT = "tcp://127.0.0.1:*"
_PIXEL_RATE = 100_000  # slow enough to watch
# A beam that drifts over seconds, now and then past the alarm's tolerance, on a finer clock.
_LIVE_BEAM = ("--variation", 0.07, "--correlation", 0.99999, "--dwell", 1 / _PIXEL_RATE)
_DETECTOR = ("--excess-variance", 0.2, "--dark-counts", 1, "--tail", 0.25)
_MEANINGS = {
    "conventional": "counts over the nominal dose",
    "TRML": "time-resolved maximum likelihood, at the nominal dose",
    "taken as ideal": "measured dose, ideal detector",
    "live": "as the rows arrived",
    "refined": "pbmstream's result",
    "TRML at the true dose": "if the beam had been known",
}


def run(
    live: Annotated[
        bool, Option("--live", help="Run on, with the live page, until Ctrl-C.")
    ] = False,
    waveform: Annotated[
        bool, Option("--waveform", help="Read a 20 pA scan from a detector's voltage instead.")
    ] = False,
    out: Annotated[Path, Option(metavar="DIR", help="Where to write.")] = Path("pbmstream-demo"),
    image: Annotated[Path | None, Option(help="A picture to use as the specimen.")] = None,
    size: options.Size = None,
    http: Annotated[
        str, Option(metavar="HOST:PORT", help="For --live; port 0 is any.")
    ] = "127.0.0.1:0",
) -> None:
    """Process a simulated scan, and compare it with the truth."""
    import tempfile

    from pbmstream.cli.children import child, monitor_child, on_stop_signal
    from pbmstream.cli.serve import running_server
    from pbmstream.client.sender import fresh_stream_name
    from pbmstream.config import Config

    options.parse_size(size)
    stream, stopping = fresh_stream_name("demo"), threading.Event()
    if waveform and live:
        raise InputError("--waveform shows one frame, so it can't go with --live")
    if waveform:
        _show_waveform(out / stream, image, options.parse_size(size))
        return
    print(
        "Starting the processor. The first start compiles its kernels: about a minute.", flush=True
    )
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pbmstream-")))
        config = Config(
            _ANY_PORT, None, _ANY_PORT, str(out), record=not live, once=not live, http=http
        )
        with running_server(config) as (server, _), ExitStack() as children:
            arguments: list[object] = [
                "simulate",
                "--to",
                server.listen_address,
                "--stream",
                stream,
            ]
            arguments += ["--rate", _PIXEL_RATE, "--pixel-size", 2e-9, *_DETECTOR]
            arguments += [
                *(["--image", image] if image else []),
                *(["--size", size] if size else []),
            ]
            hint = ""
            if live:
                page = children.enter_context(monitor_child(server.publish_address, config))
                hint = (
                    f"Open {page} and press Ctrl-C to stop. Results gather in {out}, 3 MB a second."
                )
                print(hint, flush=True)
                arguments += ["--frames", 0, "--timeout", 10, *_LIVE_BEAM]
                on_stop_signal(stopping.set)
            else:
                arguments += ["--truth", scratch / "truth.npz"]
            print("The simulated beam wanders past the tolerance, so expect an alarm.", flush=True)
            simulator = children.enter_context(
                child(*arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
            )
            _follow(server.publish_address, simulator, stopping, hint)
        if not live:
            _compare(out / stream, scratch / "truth.npz")


def _follow(
    address: str, simulator: "subprocess.Popen[str]", stopping: threading.Event, hint: str
) -> None:
    from pbmstream.client.subscriber import Subscriber
    from pbmstream.monitor.terminal import TerminalView

    with (
        Subscriber(address, ("beam", "frame", "status")) as subscriber,
        TerminalView(address, hint) as view,
    ):
        while not stopping.is_set() and (simulator.poll() is None):
            try:
                view.update(subscriber.receive(timeout=0.1))
            except TimeoutError:
                view.update(None)
    if simulator.returncode and not stopping.is_set():
        assert simulator.stderr is not None
        raise PbmstreamError(simulator.stderr.read().strip().removeprefix("pbmstream: "))


def _compare(folder: Path, truth_file: Path) -> None:
    import numpy as np
    from rich.console import Console
    from rich.table import Table

    from pbmsim.comparison import Comparison
    from pbmsim.microscope import SimulatedFrame
    from pbmstream import read_frames, read_result
    from pbmstream.estimators.laws.detector import describe_detector

    (recorded,) = read_frames(folder / "recording-000000.pbm")
    with np.load(truth_file) as truth:
        frame = SimulatedFrame(recorded.counts, truth["eta"], truth["dose"][0])
    result = read_result(folder / "frame-000000.h5")
    comparison = Comparison(frame, result, recorded.scan.dose or 1)
    table = Table(
        "estimator", "image", "dose", "", title="Mean squared errors, on simulated counts"
    )
    for name, image_error, dose_error in comparison.errors():
        table.add_row(name, f"{image_error:.4f}", f"{dose_error:.3f}", _MEANINGS[name])
    Console().print(table)
    learned = describe_detector(result.detector, result.scan.dwell_s, result.scan.subacquisitions)
    print(f"The detector: {learned}.")
    comparison.draw(folder / "comparison.png")
    print(f"The picture is {folder / 'comparison.png'}, beside the result and the recording.")


def _show_waveform(folder: Path, image: Path | None, size: tuple[int, int] | None) -> None:
    from pbmsim import specimens
    from pbmsim.comparison import draw_analogue
    from pbmsim.digitiser import Digitiser
    from pbmsim.scintillator import Scintillator
    from pbmsim.study.analogue import scan_frame
    from pbmstream.frames.offline import refine_offline
    from pbmstream.frames.settings import Settings
    from pbmstream.results.summary import describe_result
    from pbmstream.storage.results import write_result

    print("Simulating a scintillator's voltage under a 20 pA beam that wanders by 20%.", flush=True)
    size = size or (256, 256)
    picture = specimens.read_picture(image, size) if image else specimens.procedural(*size, 0)
    eta = specimens.scaled(picture, (1, 5))
    frame, truth_pa = scan_frame(eta, 20.0, 0.2, Digitiser(scintillator=Scintillator()), 0)
    result = refine_offline(frame, Settings()).result
    print(*describe_result(result), *(f"warning: {each}" for each in result.warnings), sep="\n")
    print(f"The true mean current was {truth_pa.mean():.3g} pA.")
    write_result(result, folder / "frame-000000.h5")
    true_dose = truth_pa / (result.scan.picoamps_per_dose or 1)
    draw_analogue(result, eta, true_dose, folder / "comparison.png")
    print(f"The picture is {folder / 'comparison.png'}, beside the result.")
