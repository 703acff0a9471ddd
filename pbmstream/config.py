"""The processor's configuration: defaults, under a TOML file, under the flags."""

import dataclasses
import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec

from pbmstream import units
from pbmstream.errors import InputError, about
from pbmstream.estimators.counts.validation import as_positive
from pbmstream.frames.dose_totals.target import Target
from pbmstream.frames.integrator import as_group_size
from pbmstream.frames.settings import DETECTOR_WORDS, Settings
from pbmstream.protocol.limits import MIB, Limits
from pbmstream.storage.profiles import resolve_detector
from pbmstream.text import as_file_name, printable
from pbmstream.text_files import read_toml
from pbmstream.transport.sockets import LISTEN_ADDRESS, PUBLISH_ADDRESS

_PATHS = ("out", "key", "allow", "detector")
_UNITS = {
    "idle_timeout": units.TIME,
    "on_alarm_timeout": units.TIME,
    "area": units.AREA,
    "dwell": units.TIME,
    "pixel_size": units.LENGTH,
    **dict.fromkeys(("correlation", "variation", "tolerance"), units.FRACTION),
}  # and every key that ends in _bytes


@dataclass(frozen=True)
class Config:
    """Each field is a key of the file. Those before `limits` are flags of `serve`, and those after
    it are flags of the commands that read a file or a digitiser.
    """

    listen: str = LISTEN_ADDRESS
    connect: str | None = None
    publish: str = PUBLISH_ADDRESS
    out: str = "results"
    record: bool = False
    logbook: bool = True
    roll_bytes: int = 1024 * MIB
    method: str = "adaptive"
    dose: float | None = None
    correlation: float | None = None
    variation: float | None = None
    pin: bool = False
    integrate: int = 1
    align: bool = False
    tolerance: float = 0.1
    target_dose: str | None = None
    area: float | None = None
    on_alarm: str | None = None
    on_alarm_timeout: float = 10.0
    idle_timeout: float = 10.0
    workers: int | None = None
    once: bool = False
    key: str | None = None
    allow: str | None = None
    insecure: bool = False
    monitor: bool = False
    http: str = "127.0.0.1:8050"
    allow_host: tuple[str, ...] = ()
    log_json: bool = False
    detector: str = "learn"
    acknowledged: str | None = None
    limits: Limits = field(default_factory=Limits)
    dwell: float | None = None
    pixel_size: float | None = None

    def __post_init__(self) -> None:
        self.settings()
        if as_group_size(self.integrate) == 1 and self.align:
            raise InputError("align needs integrate of 2 or more")
        if self.target_dose is not None:
            Target.parse(self.target_dose)
        as_positive("idle_timeout", self.idle_timeout)
        as_positive("on_alarm_timeout", self.on_alarm_timeout)
        as_positive("roll_bytes", self.roll_bytes)
        for name in ("workers", "dwell", "pixel_size"):
            if (value := getattr(self, name)) is not None:
                as_positive(name, value)
        if as_positive("tolerance", self.tolerance) >= 1:
            raise InputError(f"tolerance is a fraction (0.1 for 10%), not {self.tolerance:g}")
        if (self.key is None) != (self.allow is None):
            raise InputError("key and allow go together: the processor's own key, and its clients'")

    def settings(self) -> Settings:
        beam = (self.dose, self.correlation, self.variation, self.pin)
        return Settings(self.method, *beam, resolve_detector(self.detector), self.area)


def load_config(path: Path | None, flags: Mapping[str, Any]) -> Config:
    """Flags that are None were not given."""
    given = {k: str(v) if isinstance(v, Path) else v for k, v in flags.items() if v is not None}
    _check_listen_or_connect(given)
    values = {} if path is None else _read(path)
    if "listen" in given:
        values.pop("connect", None)
    try:
        return msgspec.convert(values | given, Config)
    except msgspec.ValidationError as error:
        problem = str(error).replace("`$.", "`")
        if problem.startswith("Expected"):  # a flag has the right type already
            problem = f"{path}: {problem}; numbers, true and false go without quotes"
        elif path is not None:
            problem = f"{path}: {problem}" if not given else f"{path} or a flag: {problem}"
        raise InputError(problem) from None


def _read(path: Path) -> dict[str, Any]:
    values = _known(read_toml(path), Config, path)
    if isinstance(values.get("allow_host"), str):
        values["allow_host"] = [values["allow_host"]]
    _check_listen_or_connect(values)
    if isinstance(values.get("limits"), dict):
        values["limits"] = _known(values["limits"], Limits, path)
    for name in _PATHS:
        if isinstance(value := values.get(name), str):
            if name == "detector" and value in DETECTOR_WORDS:
                continue
            if not value:
                raise InputError(f"{path}: {name} is empty")
            if any(character < " " for character in value):  # "D:\new" holds a line feed
                raise InputError(
                    f"{path}: {name} is '{printable(value)}' with a control character: "
                    "write a Windows path in single quotes"
                )
            values[name] = str(path.parent / Path(as_file_name(value)).expanduser())
    return values


def _check_listen_or_connect(values: Mapping[str, Any]) -> None:
    if "listen" in values and "connect" in values:
        raise InputError("give listen or connect, not both")


def _known(values: dict[str, Any], schema: type, path: Path) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(schema)]
    for key in values:
        if key.replace("-", "_") not in names:
            close = difflib.get_close_matches(key, names, n=1)
            hint = f"; did you mean {close[0]!r}?" if close else ""
            if schema is Limits and key.replace("-", "_") in Config.__annotations__:
                hint = "; move it above that line"
            place = " under [limits]" if schema is Limits else ""
            raise InputError(f"{path}: unknown key {key!r}{place}{hint}")
    named = {key.replace("-", "_"): value for key, value in values.items()}
    return {key: _without_unit(key, value, path) for key, value in named.items()}


def _without_unit(key: str, value: Any, path: Path) -> Any:
    quantity = units.BYTES if key.endswith("_bytes") else _UNITS.get(key)
    with about(f"{path}: {key}"):
        return quantity.parse(value) if quantity else value
