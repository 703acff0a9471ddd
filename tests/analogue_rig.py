"""A detector's voltage at any current, by convolution. Nothing here is the product's code."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
from scipy import ndimage, signal

from pbmstream.batch.reading import imported_frames
from pbmstream.formats.importers import ImportOptions
from pbmstream.formats.importers.stored import held
from pbmstream.formats.importers.waveforms import StoredWaveform
from pbmstream.frames.offline import refine_offline
from pbmstream.frames.settings import Settings

RATE, DWELL, FLYBACK = 100e6, 200, 1600  # samples, but for the rate
PARTICLES_A_PA = 1e-12 / 1.602176634e-19 * DWELL / RATE  # in a pixel
PULSE = np.exp(-np.arange(60) / 5.0) - np.exp(-np.arange(60) / 2.5)
LEVEL = 0.1


def texture(shape=(64, 128), yields=(1, 5), seed=0):
    smooth = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.5)
    return np.interp(smooth / smooth.std(), (-2, 2), yields)


def voltage_of(particles, eta, rng, b=0.0, pulse=PULSE, charges=None):
    """The mean signal is the electrons per sample."""
    arrived = rng.poisson(particles)
    electrons = rng.poisson(eta * (rng.gamma(arrived / b, b) if b else arrived))
    if charges is None:
        charge = rng.gamma(electrons / 0.25, 0.25)
    else:
        drawn = rng.choice(charges / charges.mean(), electrons.sum())
        drawn = np.append(0, np.cumsum(drawn, dtype=float))
        charge = np.diff(drawn[np.append(0, np.cumsum(electrons))])
    return signal.oaconvolve(charge, pulse / pulse.sum())[: len(charge)]


def record(
    eta, current_pa, seed=0, *, gain=1.0, blanked=True, grain=None, serpentine=False, **detector
):
    """(2, samples). `current_pa` and `gain` may be given for each line, as (lines, 1).

    With `grain` the beam moves all the while, over a grain of that relative size.
    """
    rng, (rows, cols) = np.random.default_rng(seed), eta.shape
    way = np.where(serpentine & (np.arange(rows) % 2 == 1), -1, 1)[:, None]
    eta = np.where(way < 0, eta[:, ::-1], eta).repeat(DWELL, axis=1)
    if grain is not None:
        fine = ndimage.gaussian_filter1d(rng.normal(size=eta.shape), 8)
        eta = ndimage.uniform_filter1d(eta, DWELL) * (1 + grain * fine / fine.std()).clip(min=0)
    particles = np.broadcast_to(current_pa, (rows, cols)).repeat(DWELL, 1) * PARTICLES_A_PA / DWELL
    margins = ((0, 0), (FLYBACK // 2,) * 2)
    eta, particles = (
        np.pad(eta, margins, "reflect"),
        np.pad(particles, margins, "constant" if blanked else "edge"),
    )
    voltage = voltage_of(particles.ravel(), eta.ravel(), rng, **detector).reshape(rows, -1)
    full = particles.max() * eta.max() + 4 * np.sqrt(particles.max()) * eta.max()
    voltage = LEVEL + gain * voltage / full + rng.normal(0, 0.001, voltage.shape)
    ramp = np.linspace(-1, 1, cols * DWELL)
    ends = {"mode": "edge"} if serpentine else {"mode": "linear_ramp"}
    return np.float32([voltage.ravel(), (way * np.pad(ramp, margins[1], **ends)).ravel()])


def open_trace(trace, shape, detector="learn", **options):
    options = ImportOptions(size=shape, sample_rate=RATE, **options).for_detector(detector)
    return StoredWaveform({"trace": held(trace)}, options, ExitStack())


def frames_of(trace, shape, detector="learn", **options):
    return list(imported_frames(Path("trace"), open_trace(trace, shape, detector, **options)))


def process(trace, shape, detector="learn", **options):
    """The first frame's result."""
    frame = frames_of(trace, shape, detector, **options)[0]
    return refine_offline(frame, Settings(detector=detector)).result


def current(result):
    return float(np.nanmean(result.dose)) * result.scan.picoamps_per_dose


def covers(result, current_pa):
    return abs(current_pa / current(result) - 1) < 1.96 * result.scale_std


def causes(result):
    return [each.cause or each.kind for each in result.findings]
