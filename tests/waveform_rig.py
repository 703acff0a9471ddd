"""Waveforms drawn sample by sample from where the beam is. Nothing here is the product's code."""

from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import butter, lfilter, oaconvolve

from pbmstream.formats.importers import ImportOptions
from pbmstream.formats.importers.stored import held
from pbmstream.formats.importers.waveforms import StoredWaveform

ROWS, COLS, DWELL, FLYBACK = 12, 24, 400, 900
LINE, PERIOD = COLS * DWELL, COLS * DWELL + FLYBACK
RATE, VOLTS, DOSE = 100e6, 0.1, 3.0
OPTIONS = ImportOptions(size=(ROWS, COLS), sample_rate=RATE, volts_per_electron=VOLTS)
GAUSSIAN = np.exp(-0.5 * (np.arange(-12, 13) / 2.5) ** 2)
TAILED = np.append(np.zeros(34), np.exp(-np.arange(41) / 5.0) - np.exp(-np.arange(41) / 2.5)) * 4


@dataclass
class Path:
    """At each sample: the beam's x from 0 to 1, its line (−1 for none), and a sync signal."""

    x: np.ndarray
    line: np.ndarray
    sync: np.ndarray

    def __add__(self, other):
        return joined([self, other])

    def ringing(self, samples):
        return replace(self, x=lfilter(*butter(2, 1 / samples / np.pi), self.x))

    def lagged(self, samples):
        keep = np.exp(-1 / samples)
        return replace(self, x=lfilter([1 - keep], [1, -keep], self.x))


def joined(paths):
    return Path(*(np.concatenate([vars(each)[name] for each in paths]) for name in vars(paths[0])))


def moving(x):
    return Path(x, np.full(len(x), -1), np.zeros(len(x)))


def parked(periods, x=0.0):
    return moving(np.full(int(periods * PERIOD), float(x)))


def lines(count, first=0, serpentine=False, bend=lambda x: x, flyback=FLYBACK):
    along, parts = (np.arange(LINE) + 0.5) / LINE, []
    for line in range(first, first + count):
        x = bend(along)[:: -1 if serpentine and (line - first) % 2 else 1]
        back = np.full(flyback, round(x[-1])) if serpentine else np.linspace(1, 0, flyback)
        parts += [Path(x, np.full(LINE, line), along < 0.01), moving(back)]
    return joined(parts)


def frame(number, **more):
    return lines(ROWS, number * ROWS, **more)


PREVIEW = moving(np.tile(np.linspace(0, 1, LINE // 7), 30))


def sine(x):
    return (1 - np.cos(np.pi * x)) / 2


def record(path, seed=0, *, sync=False, eta=None, spread=0.1, pulse=GAUSSIAN, dose=DOSE):
    """The two channels, and the electrons that each pixel of each line really gave."""
    rng = np.random.default_rng(seed)
    eta = rng.choice([1.0, 4.0], (ROWS, COLS)) if eta is None else eta
    hits = np.flatnonzero(rng.random(len(path.x)) < dose / DWELL)
    line, col = path.line[hits], np.clip(path.x[hits] * COLS, 0, COLS - 1).astype(int)
    electrons = rng.poisson(np.broadcast_to(eta, (ROWS, COLS))[line % ROWS, col])
    heights = np.zeros(len(path.x))
    heights[hits] = VOLTS * rng.gamma(electrons / spread**2, spread**2)
    truth = np.zeros((path.line.max() + 2, COLS))
    np.add.at(truth, (line, col), electrons)
    scan = 3.0 * path.sync if sync else 2 * path.x - 1
    trace = np.float32([oaconvolve(heights, pulse, "same") + 0.02, scan])
    return trace + np.float32(0.003) * rng.standard_normal(trace.shape, np.float32), truth[:-1]


def read(source):
    """Each row's totals as the image is seen, by frame × rows + row; and the warnings."""
    rows, findings = {}, {}
    for frame, row, counts in source.blocks():
        assert frame * ROWS + row > max(rows, default=-1)
        findings |= dict.fromkeys(source.scan.conversion.findings)
        mirrored = source.scan.serpentine and row % 2
        rows[frame * ROWS + row] = counts[0].sum(axis=1)[:: -1 if mirrored else 1]
    source.close()
    return rows, " ".join(each.text for each in findings)


def open_trace(trace, **options):
    return StoredWaveform({"trace": held(trace)}, replace(OPTIONS, **options), ExitStack())


def wrong_rows(rows, truth, least=0.8):
    """Shot noise is a row's fingerprint: a row in the wrong place or shifted doesn't match."""
    return [
        place
        for place, totals in rows.items()
        if place >= len(truth)
        or not totals.any()
        or np.corrcoef(totals, truth[place])[0, 1] < least
    ]
