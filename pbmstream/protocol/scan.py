"""The description of a scan that travels with its counts."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.counts import validation
from pbmstream.findings import Finding, without_notes
from pbmstream.protocol.conversion import META_KEYS, UNCONVERTED, Conversion, as_conversion
from pbmstream.protocol.line_order import IN_TURN
from pbmstream.text import as_unicode

ELEMENTARY_CHARGE = 1.602176634e-19  # coulombs, exact in the SI
_TARGET = "target_dose"
_PICO = 1e-12
DEEPEST_META = 16
_LONGEST_FLYBACK = 1e9


@dataclass(frozen=True)
class Scan:
    """A frame's size, and whatever else is known about how it was acquired.

    `dose` is the nominal number of particles per pixel; without it, `current_pa` and `dwell_s` give
    it. With `serpentine`, odd rows were scanned right to left. `flyback_pixels` is the pause
    between rows, in dwells. `area_m2` is the pattern's area, which a dose per area then uses in
    place of the exposed pixels. `target_dose` is the dose to mill to, with its unit, as "500 pC".
    With `no_scan` the rows are only stretches of time, one after another, and make no image.
    `meta` is a small map of your own that is carried into the results.
    `conversion` is set by pbmstream's converters: pass it on unchanged.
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
    area_m2: float | None = None
    target_dose: str | None = None
    no_scan: bool = False
    meta: dict[str, Any] = field(default_factory=dict, hash=False)
    conversion: Conversion = field(default=UNCONVERTED, repr=False)

    def __post_init__(self) -> None:
        for name in _REQUIRED:
            object.__setattr__(self, name, _as_size(name, getattr(self, name)))
        for name, check in _OPTIONAL.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check(value))
        if self.dose is None and self.nominal_dose is not None:
            validation.as_dose(self.nominal_dose)
        object.__setattr__(self, "conversion", self.conversion.updated_from(self.meta))
        if self.rows % (repeats := self.conversion.line_order.repeats):
            raise InputError(f"{self.rows} lines are no whole number of rows of {repeats} repeats")

    @classmethod
    def from_dict(cls, fields: Mapping[Any, Any]) -> "Scan":
        """Build a scan from a message's map. Unknown keys and nil values are ignored."""
        for name in _REQUIRED:
            if fields.get(name) is None:
                raise InputError(f"the scan lacks '{name}'")
        scan = cls(**{k: v for k, v in fields.items() if k in _KNOWN and v is not None})
        if scan.target_dose:
            scan.meta.pop(_TARGET, None)  # the copy that `to_dict` made
        return scan

    def to_dict(self) -> dict[str, Any]:
        """The fields that are set, as plain values."""
        fields = {name: value for name in _KNOWN if (value := getattr(self, name)) is not None}
        if not self.no_scan:
            del fields["no_scan"]
        if (conversion := fields.pop("conversion")) != UNCONVERTED:
            fields |= {"conversion": conversion.to_dict(), "meta": self.meta | conversion.to_meta()}
        if self.target_dose:  # releases up to 0.2 look for it in `meta`
            fields["meta"] = fields["meta"] | {_TARGET: self.target_dose}
        return fields

    @property
    def pixels(self) -> int:
        return self.rows * self.cols

    @property
    def readout(self) -> str:
        """It is "counted", or "analogue" if the rows hold sums of a digitiser's samples."""
        return "analogue" if self.conversion.boxes else "counted"

    @property
    def geometry(self) -> tuple[int, int, int, bool, object]:
        """What must agree for rows to belong to one image."""
        boxes = self.conversion.boxes
        converted = boxes.settling if boxes else None, self.conversion.line_order
        return self.rows, self.cols, self.subacquisitions, self.serpentine, converted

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
    """Whether two scans agree but for what any row may change: target, `meta` and `conversion`."""
    return scan is other or all(getattr(scan, k) == getattr(other, k) for k in _SETTINGS)


def stated_target(scan: Scan) -> object:
    """The scan's target dose. Programs written for release 0.2 state it in `meta`."""
    return scan.target_dose or scan.meta.get(_TARGET)


def with_conversion(scan: Scan, **changes: Any) -> Scan:
    """The scan with these fields of its `conversion` changed, and their copies in `meta` too."""
    conversion = dataclasses.replace(scan.conversion, **changes)
    if conversion == scan.conversion:
        return scan
    meta = {key: value for key, value in scan.meta.items() if key not in META_KEYS}
    return dataclasses.replace(scan, conversion=conversion, meta=meta | conversion.to_meta())


def with_findings(scan: Scan, findings: Iterable[Finding]) -> Scan:
    """The scan whose results repeat these findings too, but for the notes among them."""
    kept = dict.fromkeys((*scan.conversion.findings, *without_notes(findings)))
    return with_conversion(scan, findings=tuple(kept))


def image_scan(scan: Scan) -> Scan:
    """The scan of the image that repeated or interlaced lines make. Its dwell is their sum."""
    if (order := scan.conversion.line_order) == IN_TURN:
        return scan
    return dataclasses.replace(
        with_conversion(scan, line_order=IN_TURN),
        rows=scan.rows // order.repeats,
        subacquisitions=scan.subacquisitions * order.repeats,
        dose=scan.dose and scan.dose * order.repeats,
        dwell_s=scan.dwell_s and scan.dwell_s * order.repeats,
    )


def mirrored_rows(scan: Scan, numbers: np.ndarray) -> np.ndarray:
    """Which of these rows were scanned right to left."""
    return (numbers % 2 == 1) & scan.serpentine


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


def _as_flag(name: str, value: object) -> bool:
    if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
        raise InputError(f"{name} must be true or false, not {value!r:.40}")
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


def as_area(value: object) -> float:
    area = validation.as_positive("area", value)
    if not 1e-24 <= area <= 1:
        raise InputError(f"an area of {area:g} m² is outside any instrument's range")
    return area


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
    "serpentine": lambda value: _as_flag("serpentine", value),
    "no_scan": lambda value: _as_flag("no_scan", value),
    "flyback_pixels": _as_flyback,
    "pixel_size_m": lambda value: _as_measure("pixel_size_m", value),
    "area_m2": as_area,
    _TARGET: lambda value: as_unicode(str(value)),  # a senseless one costs an alarm, and no row
    "meta": _as_meta,
    "conversion": as_conversion,
}
_KNOWN = (*_REQUIRED, *_OPTIONAL)
_SETTINGS = ("geometry", *(name for name in _KNOWN if name not in (_TARGET, "meta", "conversion")))
