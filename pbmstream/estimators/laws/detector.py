"""How a detector departs from the ideal one."""

from dataclasses import KW_ONLY, dataclass

from pbmstream.errors import InputError
from pbmstream.estimators.counts.validation import as_number
from pbmstream.number_text import short, with_error

PARAMETERS = ("excess_variance", "dark_counts", "tail", "afterpulses")
RANGES = {
    "excess_variance": (-0.2, 3.0),
    "dark_counts": (0.0, 1e6),
    "tail": (0.0, 1e3),
    "afterpulses": (0.0, 1.0),
}


@dataclass(frozen=True)
class Detector:
    """A detector's departures from the ideal. With no arguments it is the ideal one.

    `excess_variance` is b: a particle's burst of electrons has the variance η + b·η².
    `dark_counts` is the mean number of counts per pixel dwell with no beam, and `tail` the
    scintillator's decay time in sub-acquisitions. `afterpulses` is the chance that an electron is
    followed by a lone count much later. Each `_std` is one standard deviation.
    `origin` is "learned", "profile", "stated", or "assumed" where the counts were not asked.
    """

    excess_variance: float = 0.0
    dark_counts: float = 0.0
    tail: float = 0.0
    _: KW_ONLY
    afterpulses: float = 0.0
    excess_variance_std: float = 0.0
    dark_counts_std: float = 0.0
    tail_std: float = 0.0
    afterpulses_std: float = 0.0
    origin: str = "stated"

    def __post_init__(self) -> None:
        for name, (low, high) in RANGES.items():
            value, error = (as_number(key, getattr(self, key)) for key in (name, f"{name}_std"))
            if not low <= value <= high:
                raise InputError(f"{name} must be from {low:g} to {high:g}, not {value:g}")
            if error < 0:
                raise InputError(f"{name}_std can't be negative, and it is {error:g}")
            object.__setattr__(self, name, value)
            object.__setattr__(self, f"{name}_std", error)

    @property
    def is_ideal(self) -> bool:
        return not (self.excess_variance or self.dark_counts or self.tail or self.afterpulses)


ASSUMED_IDEAL = Detector(origin="assumed")
_ORIGINS = {"learned": "learned from the counts", "profile": "from a profile"}


def describe_detector(detector: Detector, dwell_s: float | None, subacquisitions: int) -> str:
    """In words, and in physical units where the dwell is known. Each ± is a 95% interval."""
    if detector.is_ideal and detector.origin == "learned":
        return "ideal, as far as the counts can tell"
    phrases = []
    if b := detector.excess_variance:
        size = _with_error(b, detector.excess_variance_std)
        phrases.append(f"bursts {'wider' if b > 0 else 'narrower'} than Poisson (b = {size})")
    if detector.dark_counts:
        rate = _with_error(detector.dark_counts, detector.dark_counts_std, 1 / (dwell_s or 1))
        phrases.append(f"{rate} dark counts per {'second' if dwell_s else 'pixel'}")
    if detector.tail:
        unit = 1e9 * dwell_s / subacquisitions if dwell_s else 1
        time = _with_error(detector.tail, detector.tail_std, unit)
        phrases.append(f"a tail of {time} {'ns' if dwell_s else 'sub-acquisitions'}")
    if detector.afterpulses:
        chance = _with_error(detector.afterpulses, detector.afterpulses_std, 100)
        phrases.append(f"{chance} afterpulses per 100 electrons")
    return f"{', '.join(phrases) or 'ideal'} ({_ORIGINS.get(detector.origin, detector.origin)})"


def _with_error(value: float, error: float, scale: float = 1.0) -> str:
    return with_error(value * scale, 1.96 * error * scale) if error else short(value * scale)
