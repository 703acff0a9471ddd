"""The adaptive method away from the paper's examples: low dose, real bands, and other beams."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pbmsim.beams import Beam
from pbmsim.comparison import coverage, mse
from pbmsim.examples import EXAMPLES
from pbmsim.microscope import Microscope
from pbmsim.specimens import scaled
from pbmsim.study.plan import Plan, Scores, Table
from pbmsim.study.scoring import NOMINAL_ERROR
from pbmstream import estimators, reconstruct

_EXAMPLE = EXAMPLES[1]
_BAND_ROWS = 8


class _Case(NamedTuple):
    beam: Beam
    banded: bool = False
    yields: tuple[float, float] = _EXAMPLE.yields


_CASES = {
    "dose 1.3": _Case(Beam(dose=1.3)),
    "dose 1.3, steady": _Case(Beam("steady", 1.3)),
    "dose 1.3, yields from 0.1": _Case(Beam(dose=1.3), yields=(0.1, 5)),
    "steady": _Case(Beam("steady")),
    "banded specimen": _Case(_EXAMPLE.beam, banded=True),
    "banded specimen, steady": _Case(Beam("steady"), banded=True),
    "20% step": _Case(Beam("step")),
    "20% decay": _Case(Beam("decay")),
    "5% mains hum": _Case(Beam("hum", variation=0.05)),
    "±20% flicker": _Case(Beam("flicker")),
}


def _trial(case: _Case, picture: np.ndarray, seed: int) -> Scores:
    beam, banded, yields = case
    if banded:
        picture = scaled(picture, (0, 1)) + np.arange(len(picture))[:, None] // _BAND_ROWS % 2
    eta = scaled(picture, yields)
    counts, _, dose = Microscope(eta, beam, _EXAMPLE.subacquisitions, seed).frame()
    result = reconstruct(counts, beam.dose * (1 + NOMINAL_ERROR * (-1) ** seed))
    return {
        "dose bias %": 100 * float(result.dose.mean() / dose.mean() - 1),
        "dose RMS error %": 100 * mse(result.dose, dose) ** 0.5 / beam.dose,
        "dose coverage %": coverage(result.dose, result.dose_std, dose),
        "image MSE over the oracle's %": 100
        * (mse(result.eta, eta) / mse(estimators.trml(counts, dose), eta) - 1),
    }


def run(plan: Plan) -> Iterator[Table]:
    scores = plan.compare(_trial, _CASES, 20)
    yield Table.of("Other beams and specimens, adaptive method", "case", scores)
