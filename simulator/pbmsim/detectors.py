"""Detectors that are not ideal, drawn particle by particle and electron by electron.

Nothing here uses the estimators' laws, so that it can test them.
"""

from dataclasses import dataclass

import numpy as np

from pbmsim.counts import as_count_type
from pbmstream.errors import InputError
from pbmstream.estimators.counts.validation import as_number

GAIN_LAWS = ("gamma", "lognormal", "two-populations", "by-material")
_BRIGHT_SHARE, _BRIGHT_GAIN = 0.15, 2.5
_MATERIALS = (0.05, 0.3)  # the excess variance of the dimmer and of the brighter half
_AFTERPULSE_DELAY = 10.0  # sub-acquisitions, on average
_PULSE_SPREAD = 0.05  # sub-acquisitions: a burst's length in time where there is no tail


@dataclass(frozen=True)
class DetectorFaults:
    """Times are in sub-acquisitions. Each particle's yield is multiplied by a gain of mean 1.

    gamma, lognormal  gains of that law, with the variance `excess_variance`
    two-populations   15% of the particles have 2.5 times the others' yield
    by-material       gamma gains, of variance 0.05 where the specimen is dim and 0.3 elsewhere
    """

    excess_variance: float = 0.0
    dark_counts: float = 0.0  # per pixel
    tail: float = 0.0
    gain_law: str = "gamma"
    dead_time: float = 0.0  # after each electron, counted or not
    afterpulses: float = 0.0  # the chance of one for each electron

    def __post_init__(self) -> None:
        if self.gain_law not in GAIN_LAWS:
            raise InputError(
                f"the gain law must be one of {', '.join(GAIN_LAWS)}, not {self.gain_law!r}"
            )
        for name in ("excess_variance", "dark_counts", "tail", "dead_time", "afterpulses"):
            if (value := as_number(name, getattr(self, name))) < 0:
                raise InputError(f"{name} can't be negative, and it is {value:g}")
        if self.afterpulses > 1:
            raise InputError(f"afterpulses is a chance (0.03 for 3%), not {self.afterpulses:g}")
        if self.gain_law == "lognormal" and not self.excess_variance:
            raise InputError("a lognormal gain needs an excess variance")


class SimulatedDetector:
    """Counts consecutive rows. An electron that is late for its row falls into the next."""

    def __init__(
        self,
        faults: DetectorFaults,
        rng: np.random.Generator,
        n: int,
        flyback: float,
        median_yield: float,
    ) -> None:
        self._faults, self._rng, self._n = faults, rng, n
        self._flyback, self._median_yield = flyback, median_yield
        self._late = np.empty(0)

    def count_row(self, eta: np.ndarray, dose: np.ndarray) -> np.ndarray:
        faults, rng, n = self._faults, self._rng, self._n
        pixels = np.repeat(np.arange(len(eta)), rng.poisson(dose))
        arrivals = (pixels + rng.random(len(pixels))) * n
        times = np.repeat(arrivals, rng.poisson(eta[pixels] * self._gains(eta[pixels])))
        if delay := faults.tail or (faults.dead_time and _PULSE_SPREAD):
            times += rng.exponential(delay, len(times))
        parents = (
            times[rng.random(len(times)) < faults.afterpulses] if faults.afterpulses else times[:0]
        )
        echoes = parents + rng.exponential(_AFTERPULSE_DELAY, len(parents))
        end = len(eta) * n
        dark = rng.uniform(0, end, rng.poisson(faults.dark_counts * len(eta)))
        times = np.concatenate([self._late, times, echoes, dark])
        next_row = end + self._flyback * n
        self._late, times = times[times >= next_row] - next_row, times[times < end]
        if faults.dead_time:
            times.sort()
            times = times[np.diff(times, prepend=-np.inf) > faults.dead_time]
        return as_count_type(np.bincount(times.astype(np.intp), minlength=end)).reshape(-1, n)

    def _gains(self, eta: np.ndarray) -> np.ndarray:
        rng, law, b = self._rng, self._faults.gain_law, self._faults.excess_variance
        if law == "two-populations":
            gains = np.where(rng.random(len(eta)) < _BRIGHT_SHARE, _BRIGHT_GAIN, 1.0)
            return gains / (1 + _BRIGHT_SHARE * (_BRIGHT_GAIN - 1))
        if law == "by-material":
            variances = np.where(eta < self._median_yield, *_MATERIALS)
            return rng.gamma(1 / variances, variances)
        if law == "lognormal":
            return rng.lognormal(-np.log1p(b) / 2, np.sqrt(np.log1p(b)), len(eta))
        return rng.gamma(1 / b, b, len(eta)) if b else np.ones(len(eta))
