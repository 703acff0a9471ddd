"""`reconstruct` away from the usual frame, so that no setting can become slow unseen."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

from pbmsim.beams import Beam
from pbmsim.bench.workload import Measurement, median_seconds, simulated_counts
from pbmstream import reconstruct

Setting = tuple[tuple[float, float], float, int]  # yields, dose, n

USUAL: Setting = ((1, 5), 20, 200)
_TARGETS: list[Setting] = [
    ((4, 16), 20, 200),
    ((8, 30), 20, 200),
    ((1, 5), 20, 20),
    ((1, 5), 20, 10),
]
_TARGET = 3
# Up to two particles per sub-acquisition: beyond that the counts say little of the dose.
MAP: list[Setting] = [
    (yields, dose, n)
    for yields, dose, n in itertools.product(
        ((0.2, 1), (1, 5), (4, 16), (8, 30)), (1.3, 20, 200), (10, 20, 200)
    )
    if dose <= 2 * n
]
_MAP_SIDES, _MAP_TARGET = (192, 512), 10


def _counts(setting: Setting, side: int) -> np.ndarray:
    yields, dose, n = setting
    return simulated_counts((side, side, n), Beam(dose=dose), yields)


def _beside_usual(
    label: str, settings: list[Setting], side: int, repeats: int, target: float | None
) -> Iterator[Measurement]:
    usual, per_pixel = _counts(USUAL, side), 1e9 / side**2
    for setting in settings:
        tasks = (partial(reconstruct, counts) for counts in (usual, _counts(setting, side)))
        floor, seconds = median_seconds(*tasks, repeats=repeats)
        (low, high), dose, n = setting
        name = f"{label} yields {low:g} to {high:g}, dose {dose:g}, n = {n}"
        yield Measurement(
            name, seconds * per_pixel, "ns/px", "the usual frame", floor * per_pixel, target
        )


def other_settings() -> Iterator[Measurement]:
    yield from _beside_usual("reconstruct at", _TARGETS, 512, 5, _TARGET)
    for side in _MAP_SIDES:
        yield from _beside_usual(f"map at {side}²:", MAP, side, 3, _MAP_TARGET)
