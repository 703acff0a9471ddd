"""A target dose, as a user writes it."""

import math
import re
import unicodedata
from dataclasses import dataclass

from pbmstream.errors import InputError
from pbmstream.results.tally import PICOCOULOMBS_PER_PARTICLE, Interval, StreamDose

_PICOCOULOMBS = {"fC": 1e-3, "pC": 1.0, "nC": 1e3, "uC": 1e6, "mC": 1e9, "C": 1e12}
_AMOUNTS = dict.fromkeys(("particles", "ions", "electrons", "e"), 1.0) | {
    unit: size / PICOCOULOMBS_PER_PARTICLE for unit, size in _PICOCOULOMBS.items()
}
_AREAS_CM2 = {"m2": 1e4, "cm2": 1.0, "mm2": 1e-2, "um2": 1e-8, "nm2": 1e-14}
_FORM = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)([A-Za-z]*)(?:/(\w+))?")


@dataclass(frozen=True)
class Target:
    amount: float  # particles, or particles per cm² with `per_area`
    per_area: bool
    text: str

    @classmethod
    def parse(cls, text: object) -> "Target":
        # NFKC turns ² into 2, and the micro sign into a Greek mu.
        plain = unicodedata.normalize("NFKC", str(text)).replace("μ", "u").replace("^", "")
        if match := _FORM.fullmatch("".join(plain.replace(" per ", "/").split())):
            number, unit, area = match.groups()
            size = _AMOUNTS.get(unit or ("particles" if area else ""), math.nan)
            amount = float(number) * size / _AREAS_CM2.get(area or "cm2", math.nan)
            if 0 < amount < math.inf:
                return cls(amount, area is not None, str(text).strip())
        raise InputError(
            "target_dose must be a positive number with its unit, such as '1e17 ions/cm2', "
            f"'0.5 nC/um2', '500 pC' or '2e7 particles', not {text!r:.60}"
        )

    def progress(self, dose: StreamDose) -> Interval | None:
        """The share of the target that has been delivered, or None if that can't be told."""
        delivered = dose.per_cm2() if self.per_area else dose.particles()
        return delivered and delivered.times(1 / self.amount)
