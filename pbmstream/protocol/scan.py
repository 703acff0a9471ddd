"""The description of a scan that travels with its counts."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.counts import validation
from pbmstream.text import as_unicode

ELEMENTARY_CHARGE = 1.602176634e-19  # coulombs, exact in the SI
INSTRUMENT_WARNINGS = "instrument_warnings"  # in `meta`: texts for each result's warnings
_PICO = 1e-12
DEEPEST_META = 16
_LONGEST_FLYBACK = 1e9


@dataclass(frozen=True)
class Scan:
    """A frame's size, and whatever else is known about how it was acquired.

    `dose` is the nominal number of particles per pixel; without it, `current_pa` and `dwell_s` give
    it. With `serpentine`, odd rows were scanned right to left. `flyback_pixels` is the pause
    between rows, in dwells. `meta` is a small map that is carried into the results.
    """

    rows: int
    cols: int
    subacquisitions: int
    dose: float | None = None
    _: dataclasses.KW_ONLY
    dwell_s: float | None = None
    current_pa: float | None = None
    correlation: float | None = None
    variation: float | None = None
    serpentine: bool = False
    flyback_pixels: float = 0.0
    pixel_size_m: float | None = None
    meta: dict[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for name in _REQUIRED:
            object.__setattr__(self, name, _as_size(name, getattr(self, name)))
        for name, check in _OPTIONAL.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check(value))
        if self.dose is None and self.nominal_dose is not None:
            validation.as_dose(self.nominal_dose)

    @classmethod
    def from_dict(cls, fields: Mapping[Any, Any]) -> "Scan":
        """Build a scan from a message's map. Unknown keys and nil values are ignored."""
        for name in _REQUIRED:
            if fields.get(name) is None:
                raise InputError(f"the scan lacks '{name}'")
        return cls(**{k: v for k, v in fields.items() if k in _KNOWN and v is not None})

    def to_dict(self) -> dict[str, Any]:
        """The fields that are set, as plain values."""
        return {name: value for name in _KNOWN if (value := getattr(self, name)) is not None}

    @property
    def pixels(self) -> int:
        return self.rows * self.cols

    @property
    def geometry(self) -> tuple[int, int, int, bool]:
        """What must agree for rows to belong to one image."""
        return self.rows, self.cols, self.subacquisitions, self.serpentine

    @property
    def nominal_dose(self) -> float | None:
        """`dose`, or else current·dwell/e."""
        if self.dose is None and self.current_pa is not None and self.dwell_s is not None:
            return self.current_pa * _PICO * self.dwell_s / ELEMENTARY_CHARGE
        return self.dose

    @property
    def picoamps_per_dose(self) -> float | None:
        """The current that one particle per pixel stands for; None without a dwell time."""
        return None if self.dwell_s is None else ELEMENTARY_CHARGE / self.dwell_s / _PICO


def same_settings(scan: Scan, other: Scan) -> bool:
    """Whether two scans agree in all but `meta`, which may well hold a time stamp."""
    return scan is other or all(
        getattr(scan, k) == getattr(other, k) for k in _KNOWN if k != "meta"
    )


def reorder_rows(scan: Scan, rows: np.ndarray, first_row: int = 0) -> np.ndarray:
    """Turn rows from acquisition order to image order, or back: the flip is its own inverse."""
    if not scan.serpentine:
        return rows
    flipped = rows.copy()
    odd = slice(1 - first_row % 2, None, 2)
    flipped[odd] = rows[odd, ::-1]
    return flipped


def _as_size(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r:.40}")
    return int(value)


def _as_flag(value: object) -> bool:
    if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
        raise InputError(f"serpentine must be true or false, not {value!r:.40}")
    return bool(value)


def _as_flyback(value: object) -> float:
    flyback = validation.as_number("flyback_pixels", value)
    if not 0 <= flyback <= _LONGEST_FLYBACK:
        raise InputError(f"flyback_pixels must be from 0 to {_LONGEST_FLYBACK:g}, not {flyback:g}")
    return flyback


def _as_measure(name: str, value: object) -> float:
    number = validation.as_positive(name, value)
    if not 1e-18 <= number <= 1e18:  # so that products and quotients of them stay finite
        raise InputError(f"{name} of {number:g} is outside any instrument's range")
    return number


def _as_meta(value: object) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"meta must be a map, not {type(value).__name__}")
    return _plain(value, DEEPEST_META)


def _plain(value: Any, depth: int) -> Any:
    """What JSON can hold. Anything else becomes text: odd metadata must not cost a frame."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping | list | tuple):
        if depth == 0:
            raise InputError(f"meta is nested more than {DEEPEST_META} deep")
        if isinstance(value, Mapping):
            return {str(_plain(k, depth - 1)): _plain(v, depth - 1) for k, v in value.items()}
        return [_plain(item, depth - 1) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or (isinstance(value, int) and -(2**63) <= value < 2**64):
        return value
    return as_unicode(str(value))


_REQUIRED = ("rows", "cols", "subacquisitions")
_OPTIONAL: dict[str, Any] = {
    "dose": validation.as_dose,
    "dwell_s": lambda value: _as_measure("dwell_s", value),
    "current_pa": lambda value: _as_measure("current_pa", value),
    "correlation": validation.as_correlation,
    "variation": validation.as_variation,
    "serpentine": _as_flag,
    "flyback_pixels": _as_flyback,
    "pixel_size_m": lambda value: _as_measure("pixel_size_m", value),
    "meta": _as_meta,
}
_KNOWN = (*_REQUIRED, *_OPTIONAL)
