"""Values with units, as people type them and as files state them: 2us, 3 nm, 10%, 1GiB."""

import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from typing import NamedTuple

from pbmstream.errors import InputError

_VALUE = re.compile(r"([-+]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*([^\d\s.,].*)")
_SMALL = {"f": "1e-15", "p": "1e-12", "n": "1e-9", "u": "1e-6", "m": "1e-3", "": "1"}
_SMALL_WORDS = {"pico": "1e-12", "nano": "1e-9", "micro": "1e-6", "milli": "1e-3", "": "1"}
_LARGE = {"": "1", "k": "1e3", "K": "1e3", "M": "1e6", "G": "1e9"}


def _prefixed(prefixes: Mapping[str, str], *units: str) -> dict[str, Decimal]:
    return {prefix + unit: Decimal(size) for prefix, size in prefixes.items() for unit in units}


def _spelling(text: str) -> str:
    """One form for the micro sign and mu, the two ångströms, and every kind of space and minus."""
    return unicodedata.normalize("NFKC", text).replace("μ", "u").replace("−", "-").strip()


class Quantity(NamedTuple):
    """A kind of value. `units` gives each unit's size in the unit that a bare number has."""

    name: str
    example: str
    units: Mapping[str, Decimal]
    whole: bool = False

    def size_of(self, unit: str) -> Decimal | None:
        """Another case is accepted, unless it would turn milli into mega or the reverse."""
        unit = _spelling(unit)
        if unit in self.units:
            return self.units[unit]
        for known, size in self.units.items():
            prefixed = known[0] in "mM" and known[1:] in self.units and not self.whole
            if known.lower() == unit.lower() and not (prefixed and known[0] != unit[0]):
                return size
        return None

    def parse(self, value: str | float) -> float:
        """Decimal arithmetic, so that 2us is exactly the float 2e-6 and reruns are skipped."""
        if not isinstance(value, str):
            return value
        text = _spelling(value)
        try:
            number = float(text)
        except ValueError:
            match = _VALUE.fullmatch(text)
            if not match or (size := self.size_of(match[2])) is None:
                raise InputError(
                    f"{value!r} is not {self.name}: write it like {self.example}"
                ) from None
            number = float(Decimal(match[1]) * size)
        if not self.whole:
            return number
        if not abs(number) < 2**63:
            raise InputError(f"{value!r} is too large for {self.name}")
        return round(number)


TIME = Quantity(
    "a time",
    "2us, 50ms or 10s",
    _prefixed(_SMALL, "s", "sec")
    | _prefixed(_SMALL_WORDS, "second", "seconds")
    | {"min": Decimal(60), "h": Decimal(3600)},
)
LENGTH = Quantity(
    "a length",
    "3nm or 0.5um",
    _prefixed(_SMALL | {"c": "1e-2"}, "m")
    | _prefixed(_SMALL_WORDS, "meter", "meters", "metre", "metres")
    | dict.fromkeys(("micron", "microns"), Decimal("1e-6"))
    | dict.fromkeys(("Å", "angstrom", "angstroms"), Decimal("1e-10")),
)
AREA = Quantity(
    "an area",
    "25um2 or 400nm2",
    {unit + power: size**2 for unit, size in LENGTH.units.items() for power in ("2", "^2")},
)
PICOAMPS = Quantity(
    "a current",
    "1.6pA or 0.2nA",
    {unit: size * 10**12 for unit, size in _prefixed(_SMALL, "A").items()},
)
VOLTAGE = Quantity("a voltage", "20mV or 0.02V", _prefixed(_SMALL, "V"))
RATE = Quantity(
    "a rate", "100MS/s or 250kHz", _prefixed(_LARGE, "Hz", "S/s", "Sa/s", "SPS", "px/s", "/s")
)
FRACTION = Quantity("a fraction", "10% or 0.1", {"%": Decimal("0.01")})
BYTES = Quantity(
    "a size in bytes",
    "512MiB or 2GB",
    _prefixed(_LARGE | {"T": "1e12"}, "B")
    | {f"{prefix}iB": Decimal(1024**power) for power, prefix in enumerate("KMGT", 1)},
    whole=True,
)


def is_unit(word: str) -> bool:
    every = (TIME, LENGTH, PICOAMPS, VOLTAGE, RATE, FRACTION, BYTES)
    return any(quantity.size_of(word) is not None for quantity in every)
