"""What a check answers, whatever kind of file it looked at."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib.figure import Figure

# The stretch that gives one independent look at the noise, for a pulse of about 0.1 µs.
_LOOK_S = 0.15e-6


class CheckReport(NamedTuple):
    lines: list[str]  # plain sentences, with the verdict first
    values: dict[str, Any]  # for --json: at least `readout` and `detected_yield`
    draw: Callable[[Figure], None]


def expected_precision(particles_per_s: float, detected_yield: float, seconds: float) -> float:
    """The relative standard deviation of the current, read from the bursts in `seconds`.

    Only pairs of electrons from one particle tell the current. The terms are the chance pairs in
    each look, the scatter of the true pairs, and that of the particles themselves.
    """
    eta, particles = detected_yield, particles_per_s * seconds
    chance_pairs = 2 * (1 + 1 / eta) ** 2 * _LOOK_S / seconds
    return math.sqrt(chance_pairs + (2 / eta**2 + 1) / particles)


def rough_time(seconds: float) -> str:
    rounded = float(f"{seconds:.1g}")
    return f"{rounded:g} s" if rounded >= 1 else f"{1e3 * rounded:g} ms"
