"""The six examples of Watkins (arXiv 2106.04686), with the errors reported there."""

from dataclasses import dataclass

import numpy as np

from pbmsim.beams import Beam
from pbmsim.microscope import Microscope
from pbmsim.specimens import scaled
from pbmstream.errors import InputError

_DOSE_PER_SUBACQUISITION = 0.1
_HELIUM, _ELECTRON = (1.0, 5.0), (0.2, 1.0)


def subacquisitions_for(dose: float) -> int:
    return max(2, round(dose / _DOSE_PER_SUBACQUISITION))


@dataclass(frozen=True)
class Example:
    name: str
    yields: tuple[float, float]
    beam: Beam
    paper_dose_mse: float
    paper_low_start_dose_mse: float
    paper_reference_mse: float
    paper_excess_percent: tuple[float, float, float]  # DFT nulling, TRML, its own method

    @property
    def subacquisitions(self) -> int:
        return subacquisitions_for(self.beam.dose)

    @property
    def low_start(self) -> float:
        """A dose two standard deviations under the mean."""
        return self.beam.dose * (1 - 2 * self.beam.variation)

    def microscope(self, picture: np.ndarray, seed: int) -> Microscope:
        return Microscope(scaled(picture, self.yields), self.beam, self.subacquisitions, seed)


def _beam(dose: float, variation: float, correlation: float) -> Beam:
    return Beam("ar1", float(dose), variation, correlation)


EXAMPLES = {
    1: Example(
        "HIM, medium", _HELIUM, _beam(20, 0.2, 0.999), 1.7675, 2.2309, 33.509, (66.8, 7.1, 0.6)
    ),
    2: Example(
        "HIM, medium, wide",
        _HELIUM,
        _beam(20, 0.3, 0.999),
        2.0301,
        2.8157,
        32.4821,
        (66.2, 6.9, 0.5),
    ),
    3: Example(
        "HIM, slow", _HELIUM, _beam(20, 0.2, 0.9999), 0.2893, 0.3824, 26.065, (73.6, 1.7, 0.1)
    ),
    4: Example("HIM, fast", _HELIUM, _beam(20, 0.2, 0.9), 7.3935, 8.4673, 29.197, (82.6, 5.2, 2.9)),
    5: Example(
        "SEM, slow",
        _ELECTRON,
        _beam(200, 0.2, 0.9999),
        87.3932,
        91.6763,
        680.3557,
        (46.5, 79.1, 9.3),
    ),
    6: Example(
        "SEM, fast",
        _ELECTRON,
        _beam(200, 0.2, 0.9),
        943.6896,
        1065.4336,
        659.9947,
        (90.7, 62.0, 35.7),
    ),
}
# Example 1 with a wrong correlation assumed: the paper's dose MSE.
PAPER_WRONG_CORRELATION = {0.9: 271.1094, 0.999: 1.7675, 0.9999: 8.1949}


def example(number: int) -> Example:
    if number not in EXAMPLES:
        raise InputError(f"example must be from 1 to {len(EXAMPLES)}, not {number}")
    return EXAMPLES[number]
