"""A physical detector at any current: particles, electrons, photons, a tube and an amplifier."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_HEADROOM_SIGMAS = 7.0  # the operator sets the gain so that the brightest part's noise just fits
_TALLEST_BURST = 5.0  # times the mean one, and as many electrons again


@dataclass(frozen=True)
class Scintillator:
    """The defaults are those of an Everhart–Thornley detector with a YAP crystal."""

    decay_s: float = 27e-9
    photoelectrons: float = 8.0  # for each electron, on average
    tube_spread: float = 0.5  # of one photoelectron's charge
    amplifier_s: float = 30e-9  # the time constant of each of its two poles
    excess_variance: float = 0.0  # b: a burst of electrons has the variance η + b·η²
    gain: float = 1.0  # at 1, the brightest part of the specimen just fits the range
    compression: float = 0.0  # the share that the amplifier loses at the top of the range

    def start(
        self, rng: np.random.Generator, sample_rate: float, most_particles: float, most_eta: float
    ) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """A function from the mean particles and the yield at consecutive samples to the output,
        as a share of the range. The gain suits `most_particles` a sample at `most_eta`.
        """
        from scipy import signal  # slow to import, and only this detector needs it

        glow, pole = (math.exp(-1 / (t * sample_rate)) for t in (self.decay_s, self.amplifier_s))
        decay, amplifier = ([1 - glow], [1, -glow]), ([(1 - pole) ** 2], [1, -2 * pole, pole**2])
        pulse = signal.lfilter(*amplifier, signal.lfilter(*decay, np.eye(1, 4096)[0]))
        variance = most_particles * most_eta * (1.5 + most_eta) * (pulse @ pulse)
        top = most_particles * most_eta + _HEADROOM_SIGMAS * math.sqrt(variance)
        top = max(top, _TALLEST_BURST * (most_eta + 1) * pulse.max())
        states = [np.zeros(1), np.zeros(2)]

        def output(mean_particles: np.ndarray, eta: np.ndarray) -> np.ndarray:
            particles = rng.poisson(mean_particles)
            b = self.excess_variance
            electrons = rng.poisson(eta * (rng.gamma(particles / b, b) if b else particles))
            light, states[0] = signal.lfilter(*decay, electrons, zi=states[0])
            photons, spread = rng.poisson(self.photoelectrons * light), self.tube_spread**2
            charge = rng.gamma(photons / spread, spread) / self.photoelectrons
            level, states[1] = signal.lfilter(*amplifier, charge, zi=states[1])
            level *= self.gain / top
            return level * (1 - self.compression * level)

        return output
