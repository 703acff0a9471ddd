"""The user's choices that, with the counts and the scan, decide a frame's result."""

from dataclasses import dataclass, replace

from pbmstream.errors import InputError
from pbmstream.estimators.counts import validation
from pbmstream.estimators.dose.beam_model import BeamHints
from pbmstream.estimators.methods import selection
from pbmstream.protocol.scan import Scan


@dataclass(frozen=True)
class Settings:
    """`dose`, `correlation` and `variation` replace a scan's own. With `pin` they are known."""

    method: str = "adaptive"
    dose: float | None = None
    correlation: float | None = None
    variation: float | None = None
    pin: bool = False

    def __post_init__(self) -> None:
        selection.as_method(self.method)
        for name, check in (
            ("dose", validation.as_dose),
            ("correlation", validation.as_correlation),
            ("variation", validation.as_variation),
        ):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check(value))

    def apply(self, scan: Scan) -> Scan:
        given = {k: getattr(self, k) for k in ("dose", "correlation", "variation")}
        given = {name: value for name, value in given.items() if value is not None}
        return replace(scan, **given) if given else scan

    def hints(self, scan: Scan) -> BeamHints:
        scan = self.apply(scan)
        return BeamHints(scan.nominal_dose, scan.variation, scan.correlation, self.pin)

    def obstacle(self, scan: Scan) -> str | None:
        """Why the chosen method can't run on this scan."""
        missing = selection.missing_hints(self.method, self.hints(scan))
        if not missing:
            return None
        return f"the {self.method} method must be told the beam's {' and '.join(missing)}"

    def require(self, scan: Scan) -> None:
        if obstacle := self.obstacle(scan):
            raise InputError(f"{obstacle}; the adaptive method needs none of them")

    def method_for(self, scan: Scan) -> str:
        """A live frame can't be asked for again, so it falls back on the adaptive method."""
        return "adaptive" if self.obstacle(scan) else self.method
