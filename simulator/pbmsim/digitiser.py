"""An analogue detector and a scan ramp, as a digitiser sees them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pbmsim.microscope import USUAL_DWELL_S, Microscope
from pbmsim.scintillator import Scintillator
from pbmstream.estimators.jit import kernel

_FWHM_SIGMAS = 2.3548
_PULSE_REACH = 4  # standard deviations
_BLANKED = 0.05  # volts, with a scintillator
_ELECTRONIC_NOISE = 0.003  # volts, likewise
_BEAM_HEADROOM = 1.4  # times its mean, for which the gain leaves room


@dataclass(frozen=True)
class Digitiser:
    """The defaults follow Agarwal et al. (arXiv 2311.07003); the spread and noise are guesses."""

    sample_rate: float = 100e6
    volts_per_electron: float = 0.163
    pulse_width_s: float = 0.1e-6  # of a Gaussian, at half height
    gain_spread: float = 0.2  # of each electron's height
    noise_volts: float = 0.01
    offset_volts: float = 0.05
    polarity: int = 1
    sync: bool = False  # a pulse as each line starts, in place of the ramp
    # With a scintillator, the detector's channel spans 1 V from 0, and the pulses above are unused.
    scintillator: Scintillator | None = None
    bits: int = 12
    ramped: bool = False  # the beam moves all the while, and does not rest in each pixel

    @property
    def pulse_sigma(self) -> float:
        """In samples."""
        return self.pulse_width_s * self.sample_rate / _FWHM_SIGMAS

    @property
    def electron_area(self) -> float:
        """In volts times samples."""
        return self.volts_per_electron * self.pulse_sigma * math.sqrt(2 * math.pi)

    def lines(
        self, microscope: Microscope, frames: int, seed: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each line, (detector, scan signal) as float32 (2, samples), and the true dose."""
        scan, rng = microscope.scan, np.random.default_rng([seed, 2])
        dwell = (scan.dwell_s or USUAL_DWELL_S) * self.sample_rate
        line, pause = scan.cols * dwell, scan.flyback_pixels * dwell  # the beam is off in the pause
        draw, number = self._detector(microscope, rng, dwell), 0
        for _ in range(frames):
            for yields, dose in microscope.exposures():
                first, last = (math.ceil(k * (line + pause)) for k in (number, number + 1))
                start = number * (line + pause) + pause / 2 - first
                samples = draw(yields, dose, start, last - first)
                phase = (np.arange(last - first) - start) / line
                if self.scintillator and not (self.ramped or self.sync):
                    stairs = np.floor(phase * scan.cols) / max(scan.cols - 1, 1)
                    phase = np.where((phase >= 0) & (phase < 1), stairs, phase)
                samples[1] += self._scan_signal(phase, pause / line, scan.serpentine, number)
                number += 1
                yield samples, dose

    def _detector(
        self, microscope: Microscope, rng: np.random.Generator, dwell: float
    ) -> Callable[[np.ndarray, np.ndarray, float, int], np.ndarray]:
        """A function that draws a line's detector channel, and the noise of its scan channel."""

        def noise(count: int, volts: float) -> np.ndarray:
            return rng.standard_normal((2, count), np.float32) * np.float32(volts)

        def pulses(yields: np.ndarray, dose: np.ndarray, start: float, count: int) -> np.ndarray:
            pixels = np.repeat(np.arange(len(dose)), rng.poisson(dose))
            electrons = rng.poisson(yields[pixels])
            sizes = electrons + self.gain_spread * np.sqrt(electrons) * rng.normal(size=len(pixels))
            samples = noise(count, self.noise_volts)
            times = start + (pixels + rng.random(len(pixels))) * dwell
            heights = self.polarity * self.volts_per_electron * np.maximum(sizes, 0)
            _add_pulses(samples[0], times, heights, self.pulse_sigma)
            samples[0] += self.offset_volts
            return samples

        if self.scintillator is None:
            return pulses
        most = _BEAM_HEADROOM * microscope.beam.dose / dwell, float(microscope.eta.max())
        output, steps = self.scintillator.start(rng, self.sample_rate, *most), 2**self.bits

        def glow(yields: np.ndarray, dose: np.ndarray, start: float, count: int) -> np.ndarray:
            place = (np.arange(count) + 0.5 - start) / dwell
            pixels = np.floor(place).astype(int).clip(0, len(dose) - 1)
            particles = dose[pixels] / dwell * ((place >= 0) & (place < len(dose)))
            eta = (
                np.interp(place - 0.5, range(len(dose)), yields) if self.ramped else yields[pixels]
            )
            samples = noise(count, _ELECTRONIC_NOISE)
            level = samples[0] + _BLANKED + (1 - _BLANKED) * output(particles, eta)
            samples[0] = self.polarity * np.rint(level * steps).clip(0, steps - 1) / steps
            return samples

        return glow

    def _scan_signal(
        self, phase: np.ndarray, pause: float, serpentine: bool, line: int
    ) -> np.ndarray:
        """From −5 to 5 V. `phase` goes from 0 to 1 during the line."""
        if self.sync:
            return 5.0 * ((phase >= 0) & (phase < 0.01))
        if serpentine:
            return (-1) ** line * (10 * phase.clip(0, 1) - 5)
        return np.interp(phase, (-pause / 2, 0, 1, 1 + pause / 2), (0, -5, 5, 0))


@kernel
def _add_pulses(voltage: np.ndarray, times: np.ndarray, heights: np.ndarray, sigma: float) -> None:
    for pulse, time in enumerate(times):
        first = max(int(time - _PULSE_REACH * sigma), 0)
        for sample in range(first, min(int(time + _PULSE_REACH * sigma) + 1, len(voltage))):
            voltage[sample] += heights[pulse] * math.exp(-0.5 * ((sample - time) / sigma) ** 2)
