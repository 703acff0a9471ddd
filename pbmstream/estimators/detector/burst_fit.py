"""The excess variance and the lone counts, from the sizes of pairs of bursts within pixels.

Two bursts of one pixel share its yield, so their table is a mixture over yields of P(y)·P(y'),
whatever the specimen. The mixture's weights are free, and are projected out. How many bursts a
pixel has is not used, so neither the beam's wander nor a bright region can pass for a detector.
"""

import math
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.detector.burst_pairs import GROUPS, BurstPairs
from pbmstream.estimators.laws.detector import Detector
from pbmstream.estimators.laws.moments import ideal_moments, moment_factors
from pbmstream.estimators.laws.tabulated.probabilities import (
    compound_poisson,
    fragment_rates,
    fragments,
    lag_covariances,
    split_rates,
    with_singles,
)

DARK, AFTERPULSES = "dark_counts", "afterpulses"
_NODES, _MOST_STEPS = 24, 12
_LEVEL_ERROR = 0.02  # of the dose, for the share of bursts that coincide
_FLOORS = np.array(
    [0.001, 0.0005, 0.0005]
)  # the model's own errors, seen on large simulated frames
_WIDEST = np.array([0.7, 0.3, 1.0])  # a weak prior; the lone counts are per particle
_MISFIT = 8.0  # standard deviations
_AGREEMENT = 3.5  # standard deviations
_STEP = 0.002  # for differences in each parameter
_LARGEST_MOVE = 0.3
_WEIGHT_SPREAD = 1.0  # a weak prior on each node's share, which may be negative
_BOUNDS = np.array([(-0.15, -0.5, 0.0), (2.5, 5.0, 30.0)])
_FEWEST_BINS, _FEWEST_PAIRS = 3, 300


class BurstFit(NamedTuple):
    """Of b, the lone counts (dark ones per pixel, or afterpulses per electron) and the tail."""

    values: np.ndarray
    covariance: np.ndarray
    misfit: float  # the RMS relative error of the table's cells, if it is beyond chance
    influence: np.ndarray  # [bin, bin]: what a pair adds to b, were that the only unknown


class _Model:
    """The expected pairs of a pixel at each node of yield.

    The dose only sets how often two particles share a sub-acquisition. It is the tallied one,
    scaled as the moments of the counts ask under each trial detector.
    """

    def __init__(self, table: BurstPairs, given: Detector, lone: str, trust_doses: bool) -> None:
        self._table, self._given, self._lone = table, given, lone
        self._counts = int(table.edges[-1])
        self._eta = np.square(np.arange(1, _NODES + 1) / _NODES) * self._counts * 0.75
        self.cells = np.triu_indices(len(table.edges) - 1)
        self._orders = np.where(self.cells[0] == self.cells[1], 0.5, 1.0)[:, None]
        sizes = np.arange(self._counts + 1)
        inside = (sizes >= table.edges[:-1, None]) & (sizes < table.edges[1:, None])
        self._indicators = np.repeat(inside[..., None].astype(float), _NODES, axis=2)
        mus, weights = table.doses
        self._usual_mu = float((mus * mus * weights).sum() / (mus * weights).sum())
        self.start = np.array([given.excess_variance, getattr(given, lone), given.tail])
        self.units = np.array([1.0, self._usual_mu * table.n if lone == DARK else 1.0, 1.0])
        self._lagged: dict[tuple[float, float], np.ndarray] = {}
        self._tallied_dose = (
            self._moment_dose(self.start) if trust_doses else self._usual_mu * table.n
        )

    def _departures(self, values: np.ndarray) -> tuple[float, float, float]:
        """b, dark counts and afterpulses."""
        b, lone, _ = values
        return (
            (b, lone, self._given.afterpulses)
            if self._lone == DARK
            else (b, self._given.dark_counts, lone)
        )

    def _moment_dose(self, values: np.ndarray) -> float:
        b, dark, afterpulses = self._departures(values)
        factors = moment_factors(b, dark, values[2], afterpulses, self._table.n)
        excess, between = ideal_moments(factors, *self._table.moments, 1)
        tallied = self._usual_mu * self._table.n
        return min(max(between / excess, tallied / 20), 5 * tallied) if excess > 0 else tallied

    def level(self, values: np.ndarray) -> float:
        return self._moment_dose(values) / self._tallied_dose

    def expected(self, values: np.ndarray, level: float = 1.0) -> np.ndarray:
        """[cell, node], over n."""
        (edges, _, _, (mus, weights), n, _), eta = self._table, self._eta
        b, dark, afterpulses = self._departures(values)
        level, split = level * self.level(values), fragments(values[2])
        rates = level * with_singles(
            fragment_rates(eta, b, split, self._counts + 1), afterpulses * eta
        )
        laws = compound_poisson(with_singles(np.hstack([mus[0] * rates, mus[1] * rates]), dark / n))
        binned = np.add.reduceat(laws, edges)[:-1].reshape(-1, 2, _NODES)
        first, second = self.cells
        pairs = (n - 1) * ((binned * weights[:, None])[first] * binned[second]).sum(axis=1)
        if self._given.tail:  # the fragments of one burst are pairs too
            # They are few, so a trial of the dose or the dark counts shares them with its start.
            if (key := (b, values[2])) not in self._lagged:
                usual = compound_poisson(with_singles(rates * self._usual_mu, dark / n))
                splits = split_rates(eta, b, split, self._counts + 1, n)
                self._lagged[key] = lag_covariances(usual, splits, self._indicators)[first, second]
            pairs += self._lagged[key] * (level * (mus * weights).sum())
        return pairs * self._orders


def fit_bursts(
    table: BurstPairs, given: Detector, *, test: bool = False, lone: str = DARK
) -> BurstFit | None:
    """Gauss–Newton steps from `given`. None if there are too few pairs, or they don't settle.

    A `test` is one step, for doses that were read under `given`. A given tail is held until the
    last step, which weighs what the bursts say of it against its given error.
    """
    if len(table.edges) <= _FEWEST_BINS or table.pairs.sum() < _FEWEST_PAIRS:
        return None
    model = _Model(table, given, lone, trust_doses=test)
    grouped = table.pairs[:, model.cells[0], model.cells[1]]
    seen, values = grouped.sum(axis=0), model.start
    variance = seen + 1
    for _ in range(_MOST_STEPS):
        mixture = _Mixture(model.expected(values), seen, variance)
        variance = np.maximum(mixture.fitted, seen / 2) + 0.5
        trials = [model.expected(values, 1 + _STEP)]
        trials += [model.expected(values + step) for step in _STEP * np.diag(model.units)[:2]]
        offset = (values - model.start) / model.units
        step = _step(mixture, trials, grouped, offset)
        if test or (np.abs(step.values) < 0.5 * np.sqrt(step.covariance.diagonal()) + _STEP).all():
            break
        move = step.values * min(1.0, _LARGEST_MOVE / np.abs(step.values).max())
        values = np.clip(values + move * model.units, *(_BOUNDS * model.units))
    else:
        return None
    if given.tail:
        trials.append(model.expected(values + np.array([0, 0, _STEP])))
        step = _with_given_tail(_step(mixture, trials, grouped, offset), step, given.tail_std)
    on_b = np.zeros(table.pairs.shape[1:])
    on_b[model.cells] = step.influence
    scales = np.outer(model.units, model.units)
    return BurstFit(values + step.values * model.units, step.covariance * scales, step.misfit, on_b)


def _step(
    mixture: "_Mixture", trials: list[np.ndarray], grouped: np.ndarray, offset: np.ndarray
) -> BurstFit:
    """The move, in the model's units. `trials` are at a higher dose, then along each free value."""
    slopes = (np.stack([*map(mixture.mix, trials)], axis=1) - mixture.fitted[:, None]) / _STEP
    free, move, covariance = slice(len(trials) - 1), np.zeros(3), np.diag(_FLOORS**2)
    weights = mixture.unexplained(slopes[:, 1:]) / mixture.errors
    information = np.einsum("cp,cq->pq", weights, slopes)
    inverse = np.linalg.inv(information[:, 1:] + np.diag(_WIDEST[free] ** -2))
    influence = np.einsum("gc,cp->gp", grouped, weights) @ inverse.T
    # With few sizes of burst the values can't be told apart. The prior then stands in, as error.
    from_prior, from_level = inverse / _WIDEST[free], inverse @ information[:, 0] * _LEVEL_ERROR
    move[free] = influence.sum(axis=0) - from_prior @ (offset / _WIDEST)[free]
    covariance[free, free] += (
        GROUPS * np.cov(influence.T) + from_prior @ from_prior.T + np.outer(from_level, from_level)
    )
    left = mixture.unexplained(grouped.T - (slopes[:, 1:] @ move[free])[:, None] / GROUPS)
    on_b = weights[:, 0] / (information[0, 1] + _WIDEST[0] ** -2)
    return BurstFit(move, covariance, _misfit(left, grouped.sum()), on_b)


def _with_given_tail(free: BurstFit, held: BurstFit, tail_std: float) -> BurstFit:
    """A Kalman update. If the two disagree, the bursts follow another law, and the lags decide."""
    column, variance = free.covariance[2], free.covariance[2, 2] + tail_std**2
    if free.values[2] ** 2 > _AGREEMENT**2 * variance:
        return held._replace(covariance=held.covariance + np.diag([0, 0, tail_std**2]))
    values = free.values - column * free.values[2] / variance
    return free._replace(
        values=values, covariance=free.covariance - np.outer(column, column) / variance
    )


class _Mixture:
    """The weights over the nodes, by ridge regression of the pairs."""

    def __init__(self, pairs: np.ndarray, seen: np.ndarray, variance: np.ndarray) -> None:
        self.errors = np.sqrt(variance)[:, None]
        scale = _WEIGHT_SPREAD * seen.sum() / np.abs(pairs).sum(axis=0).clip(1e-100)
        self._basis, sizes, turn = np.linalg.svd(pairs * scale / self.errors, full_matrices=False)
        self._kept = (sizes * sizes / (sizes * sizes + 1))[:, None]
        along = np.einsum("cs,c->s", self._basis, seen / self.errors[:, 0])
        self._weights = scale * np.einsum("sn,s->n", turn, along * sizes / (sizes * sizes + 1))
        self.fitted = self.mix(pairs)

    def mix(self, per_node: np.ndarray) -> np.ndarray:
        return np.einsum("cn,n->c", per_node, self._weights)

    def unexplained(self, columns: np.ndarray) -> np.ndarray:
        """What no mixture gives of each column, in the cells' standard deviations."""
        scaled = columns / self.errors
        return scaled - self._basis @ (self._basis.T @ scaled * self._kept)


def _misfit(residuals: np.ndarray, pairs: float) -> float:
    """Of [cell, group]. Only different groups' products are summed, as chance cancels in them."""
    products = residuals.T @ residuals
    beyond = products.sum() - products.trace()
    products -= products.mean(axis=0) + products.mean(axis=1)[:, None] - products.mean()
    np.fill_diagonal(products, 0)
    return (
        math.sqrt(beyond / pairs)
        if beyond > _MISFIT * math.sqrt(2 * np.square(products).sum())
        else 0.0
    )
