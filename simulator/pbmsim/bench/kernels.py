"""Benchmarks that need no socket."""

import tracemalloc
from collections.abc import Iterator

import numpy as np

from pbmsim.beams import Beam
from pbmsim.bench.workload import Measurement, Workload, median_seconds, simulated_counts
from pbmsim.digitiser import Digitiser
from pbmsim.examples import EXAMPLES
from pbmsim.microscope import Microscope
from pbmsim.scintillator import Scintillator
from pbmsim.specimens import procedural, scaled
from pbmstream import estimators, reconstruct
from pbmstream.frames.frame import Block, Frame
from pbmstream.frames.live import LiveTrack
from pbmstream.frames.settings import Settings
from pbmstream.instruments import WaveformConverter, survey_waveform
from pbmstream.instruments.waveforms.counted.pulses import PulseFinder
from pbmstream.instruments.waveforms.readout import BLOCK
from pbmstream.protocol.scan import Scan

_SUM = "counts.sum"
_LARGE_SIDE = 2048
_LARGEST_BYTES = 2 << 30
_GRID, _GRID_PIXELS, _GRID_PARTICLES = np.linspace(0.01, 10, 1000), 64, 20


def _ns_a_pixel(seconds: float, counts: np.ndarray) -> float:
    return 1e9 * seconds / (counts.shape[0] * counts.shape[1])


def _beside(
    name: str, counts: np.ndarray, seconds: float, floor_name: str, floor: float, target: float
) -> Measurement:
    return Measurement(
        name, _ns_a_pixel(seconds, counts), "ns/px", floor_name, _ns_a_pixel(floor, counts), target
    )


def estimators_beside_sum(workload: Workload) -> Iterator[Measurement]:
    counts = workload.counts
    floor, trml, whole, as_ideal = median_seconds(
        lambda: counts.sum(-1, dtype=np.uint32),
        lambda: estimators.trml(counts, workload.dose),
        lambda: reconstruct(counts),
        lambda: reconstruct(counts, detector="ideal"),
        repeats=15,
    )
    yield _beside("estimators.trml", counts, trml, _SUM, floor, 3)
    yield _beside("reconstruct", counts, whole, _SUM, floor, 8)
    yield _beside(
        "reconstruct, learning the detector", counts, whole, 'detector="ideal"', as_ideal, 1.15
    )


def imperfect_detector(workload: Workload) -> Measurement:
    counts, imperfect = workload.counts, workload.imperfect_counts()
    ideal, learned = median_seconds(lambda: reconstruct(counts), lambda: reconstruct(imperfect))
    return _beside(
        "reconstruct with b, dark counts and a tail", counts, learned, "ideal counts", ideal, 3
    )


def analogue_sums(rows: int, cols: int) -> tuple[np.ndarray, Scan]:
    """A frame as the analogue readout gives it, at 20 pA and 2 µs."""
    digitiser = Digitiser(scintillator=Scintillator())
    eta = scaled(procedural(rows, cols, 0), EXAMPLES[1].yields)
    microscope = Microscope(eta, Beam(dose=250), 1, 0, flyback_pixels=20.3)
    lines = [samples for samples, _ in digitiser.lines(microscope, 1, 0)]
    surveyed = np.concatenate(lines[:32], axis=1)
    setup = survey_waveform(*surveyed, sample_rate=digitiser.sample_rate, rows=rows, cols=cols)
    converter = WaveformConverter(setup)
    blocks = [block for line in lines for block in converter.feed(*line)] + [*converter.finish()]
    return np.concatenate([sums for _, _, sums in blocks]), converter.scan


def analogue_frame(workload: Workload) -> Measurement:
    counts, (sums, scan) = workload.counts, analogue_sums(*workload.counts.shape[:2])
    counted, analogue = median_seconds(
        lambda: reconstruct(counts), lambda: reconstruct(sums, scan=scan)
    )
    return _beside("reconstruct, analogue", counts, analogue, "counted", counted, 2)


def scaling(workload: Workload) -> Iterator[Measurement]:
    deep = EXAMPLES[5].microscope(procedural(512, 512, 0), 0).frame().counts
    floor, whole = median_seconds(
        lambda: deep.sum(-1, dtype=np.uint32), lambda: reconstruct(deep), repeats=5
    )
    yield _beside("reconstruct at n = 2000", deep, whole, _SUM, floor, 3)
    yield open_frame_memory(deep, "memory for an open frame at n = 2000")

    counts, n = workload.counts, workload.scan.subacquisitions
    if _LARGE_SIDE**2 * counts[0, 0].nbytes <= _LARGEST_BYTES:
        # Not tiles of the usual frame: their beam would repeat, and be fitted as hum.
        large = simulated_counts((_LARGE_SIDE, _LARGE_SIDE, n), Beam(dose=workload.dose))
        usual, slow = median_seconds(
            lambda: reconstruct(counts), lambda: reconstruct(large), repeats=5
        )
        name, small = f"reconstruct at {_LARGE_SIDE}²", _ns_a_pixel(usual, counts)
        yield Measurement(name, _ns_a_pixel(slow, large), "ns/px", "the usual size", small, 1.3)


def open_frame_memory(counts: np.ndarray, name: str) -> Measurement:
    """What stays allocated once each row has been reduced, estimated live and added to a frame."""
    scan = Scan(*counts.shape)
    frame, track = Frame("", 0, scan), LiveTrack(Settings())
    track.step(Block.reduce("", 0, 0, scan, counts[:1]))
    tracemalloc.start()
    for row in range(scan.rows):
        block = Block.reduce("", 1, row, scan, counts[row : row + 1])
        track.step(block)
        frame.add(block)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return Measurement(name, held / scan.pixels, "bytes/px", target=128)


def grid_search_trml(counts: np.ndarray, dose: float) -> np.ndarray:
    """The paper's TRML as one would first write it: the likelihood on a grid, pixel by pixel."""
    mu, m = dose / counts.shape[-1], np.arange(_GRID_PARTICLES)
    weights = (mu * np.exp(-_GRID[:, None])) ** m / np.cumprod(np.maximum(m, 1.0))
    eta = np.empty(counts.shape[:-1])
    for pixel in np.ndindex(eta.shape):
        y = counts[pixel].astype(float)
        likelihood = np.log(weights @ m[:, None] ** y).sum(axis=1) + y.sum() * np.log(_GRID)
        eta[pixel] = _GRID[np.argmax(likelihood)]
    return eta


def grid_search_baseline(workload: Workload) -> Measurement:
    counts, few = workload.counts, workload.counts[:1, :_GRID_PIXELS]
    plain, ours = median_seconds(
        lambda: grid_search_trml(few, workload.dose), lambda: estimators.trml(counts, workload.dose)
    )
    name = "grid-search TRML in NumPy"
    return Measurement(
        name, _ns_a_pixel(plain, few), "ns/px", "estimators.trml", _ns_a_pixel(ours, counts)
    )


def pulse_finding() -> Iterator[Measurement]:
    for digitiser, dose, most in (
        (Digitiser(), 1.3, 8),
        (Digitiser(scintillator=Scintillator()), 250, 4),
    ):
        yield from _conversion(digitiser, dose, most)


def _conversion(digitiser: Digitiser, dose: float, most: float) -> Iterator[Measurement]:
    """Of two interleaved int16 channels, as a digitiser gives them."""
    rows, cols = 128, 512
    microscope = Microscope(np.full((rows, cols), 3.0), Beam(dose=dose), 1, 0, flyback_pixels=20.3)
    trace = np.concatenate([samples for samples, _ in digitiser.lines(microscope, 1, 0)], axis=1)
    trace = (trace * (30000 / np.abs(trace).max(axis=1))[:, None]).round()
    codes = np.ascontiguousarray(trace.T, np.int16)
    setup = survey_waveform(*trace, sample_rate=digitiser.sample_rate, rows=rows, cols=cols)
    converter = WaveformConverter(setup)

    def convert() -> None:
        """The scan repeats, so the converter is timed once it has settled."""
        for start in range(0, len(codes), 4 * BLOCK):
            converter.feed(*codes[start : start + 4 * BLOCK].T)

    def find() -> None:
        finder = PulseFinder(setup.threshold_volts, setup.polarity, setup.pulse_width)
        for start in range(0, trace.shape[1], BLOCK):
            finder.find(trace[0, start : start + BLOCK])

    floor, whole = median_seconds(codes.sum, convert)
    if setup.readout == "counted":
        finding = len(codes) / median_seconds(find)[0] / 1e6
        yield Measurement("pulse finding, on one core", finding, "MS/s", target=100, at_least=True)
        yield Measurement("waveform to counts, on one core", len(codes) / whole / 1e6, "MS/s")
    yield Measurement(
        f"{setup.readout} conversion, over NumPy's sum", whole / floor, "×", target=most
    )
