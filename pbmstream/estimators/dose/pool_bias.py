"""How far pools may read the dose low on a specimen that is both dim and finely detailed.

A pool takes its pixels to share one yield. Their relative variance s widens its bursts just as an
excess variance would, which hides about s times the share of particles that give no count.
"""

import math

import numpy as np

from pbmstream.estimators.beam_models.model import BeamModel
from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.dose.flicker import scatter_of_totals
from pbmstream.estimators.dose.pairs import count_pairs
from pbmstream.estimators.dose.pools import ENOUGH_BURSTS, POOL_BURSTS
from pbmstream.estimators.laws.interface import CountLaw

_FEWEST_PIXELS, _GROUP_PIXELS, _LONGEST_LAG = 1024, 32, 64
_PAIRS_MARGIN = 1.5  # standard deviations


def mixed_yield_bias(
    histograms: Histograms, law: CountLaw, dose: np.ndarray, beam: BeamModel, notable: float
) -> float:
    """As a share of the dose, or 0 if it is under `notable`."""
    bursts = float(histograms.bursts[::7].mean() - law.dark_counts) / law.bursts_per_particle
    if histograms.pixels < _FEWEST_PIXELS or not 0 < bursts < ENOUGH_BURSTS:
        return 0.0
    lag = min(math.ceil(POOL_BURSTS / bursts / 3), _LONGEST_LAG)  # the mean within a pool
    contrast = scatter_of_totals(histograms, lag) - beam.variation**2 * (
        1 - abs(beam.correlation) ** lag
    )
    bias = contrast * max(1 - bursts / beam.mean, 0.0)
    if bias < notable:
        return 0.0
    # The pairs hold at any yield, so they bound what is missed, which is nil if they gave it.
    edges = np.append(np.arange(0, len(dose), _GROUP_PIXELS), len(dose))
    between, excess = count_pairs(histograms, edges, law)
    expected = dose[edges[:-1]] * excess
    surplus = between - expected
    most = (max(surplus.sum(), 0) + _PAIRS_MARGIN * math.sqrt(np.square(surplus).sum())) / abs(
        expected.sum()
    )
    return float(min(bias, most, 1.0)) if most > notable else 0.0
