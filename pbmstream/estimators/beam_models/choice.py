"""Choose the beam's model by the evidence in a frame. Wander stands unless it is clearly beaten."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pbmstream.estimators.beam_models.hum import Hum, find_hum
from pbmstream.estimators.beam_models.smoother import Readings
from pbmstream.estimators.beam_models.two_level import TwoLevels, find_two_levels
from pbmstream.estimators.beam_models.wander import Wander

_STRETCHES = 1024  # parts of a frame, over which its dose and its yield are compared
_LIKENESS = 0.85  # a correlation of the two beyond which the dose only mirrors the specimen
_LOWEST_SHARE = 0.25  # of the wander's dose, which keeps a Gaussian model's dose positive


def choose_beam_model(
    readings: Readings,
    wander: Wander,
    eta: np.ndarray,
    row_dwells: float,
    bias: float,
    reread: Callable[[], None],
) -> dict[str, Any]:
    """Return the `BeamModel` fields of a better model, or none.

    A better model overwrites the wander's dose and variance. `reread` then renews `readings` in
    place at that dose, as the old dose's noise biases their weights. `bias` is the relative error
    that the specimen may leave in them: nothing smaller is put down to the beam. `eta` is the
    yield at each reading.
    """
    least = bias * wander.mean
    found: list[TwoLevels | Hum | None] = [
        find_two_levels(readings, wander, least),
        find_hum(readings, wander, row_dwells, least),
    ]
    real = [model for model in found if model and not _follows_specimen(model.dose, eta)]
    best = max(real, key=lambda model: model.log_likelihood, default=None)
    if best is None:
        return {}
    lowest = _LOWEST_SHARE * wander.dose
    np.maximum(best.dose, lowest, out=wander.dose)
    reread()
    best = best.refitted(readings)
    np.maximum(best.dose, lowest, out=wander.dose)
    wander.variance[:] = best.variance(readings)
    return {"kind": "hum" if isinstance(best, Hum) else "two-level", **best.figures()}


def _follows_specimen(dose: np.ndarray, eta: np.ndarray) -> bool:
    """A law that misfits the detector makes the dose's readings follow the specimen's yield."""
    size = -(-len(dose) // _STRETCHES)
    starts = np.arange(0, len(dose) - size + 1, size)
    dose, eta = (np.add.reduceat(each[: starts[-1] + size], starts) for each in (dose, eta))
    if eta.std() * dose.mean() <= dose.std() * eta.mean():  # that would vary less than the yield
        return False
    return bool(abs(np.corrcoef(dose, eta)[0, 1]) > _LIKENESS)


def row_period(steps: np.ndarray, cols: int) -> float:
    """Dwells from the start of a row to the start of the next, from each pixel's `steps`."""
    return cols - 1 + float(steps[cols::cols].min() if len(steps) > cols else 1)
