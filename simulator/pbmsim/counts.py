"""True Poisson–Poisson counts."""

import numpy as np

from pbmstream.errors import InputError

_SPARSE_DOSE = 1.0  # a sub-acquisition; under it, placing each particle is the quicker draw
_LARGEST_COUNT = 0xFFFF


def draw_counts(rng: np.random.Generator, eta: np.ndarray, dose: np.ndarray, n: int) -> np.ndarray:
    """Counts (..., n): Poisson(dose/n) particles a sub-acquisition, Poisson(η) electrons each."""
    yields, doses = eta.ravel(), np.broadcast_to(dose, eta.shape).ravel()
    if doses.max() > _SPARSE_DOSE * n:
        places = np.arange(len(doses) * n)
        particles = rng.poisson(np.repeat(doses / n, n))
    else:
        pixels = np.repeat(np.arange(len(doses)), rng.poisson(doses))
        places = pixels * n + rng.integers(n, size=len(pixels))
        places, particles = np.unique(places, return_counts=True)
    electrons = rng.poisson(particles * yields[places // n])
    electrons = as_count_type(electrons)
    counts = np.zeros(len(doses) * n, electrons.dtype)
    counts[places] = electrons
    return counts.reshape(*eta.shape, n)


def as_count_type(electrons: np.ndarray) -> np.ndarray:
    largest = electrons.max(initial=0)
    if largest > _LARGEST_COUNT:
        raise InputError(
            f"a sub-acquisition counted {largest}, over the protocol's {_LARGEST_COUNT}: "
            "use more sub-acquisitions"
        )
    return electrons.astype(np.uint8 if largest <= 0xFF else np.uint16)
