"""Detector profiles: the TOML that `calibrate` writes. docs/calibration.md has the keys."""

import os
from pathlib import Path
from typing import Any

from pbmstream.errors import InputError, about
from pbmstream.estimators.counts.validation import as_number, as_positive
from pbmstream.estimators.detector.calibration import NoiseProfile, NoiseShape, Profile
from pbmstream.estimators.laws.detector import PARAMETERS, Detector
from pbmstream.frames.settings import DETECTOR_WORDS, DetectorChoice
from pbmstream.storage.paths import new_file
from pbmstream.text_files import read_toml

FORMAT, FORMAT_VERSION = "pbmstream detector profile", 2
_LONGEST_ECHO_S = 0.001
_IN_SECONDS = {"dark_counts": "dark_counts_per_s", "tail": "tail_s"}


def resolve_detector(choice: object) -> DetectorChoice:
    """Read the profile if `choice` is a path."""
    if isinstance(choice, Detector | Profile) or (
        isinstance(choice, str) and choice in DETECTOR_WORDS
    ):
        return choice
    if not isinstance(choice, str | os.PathLike) or not os.path.isfile(choice):
        raise InputError(
            f"detector must be 'learn', 'ideal' or a profile from `pbmstream calibrate`, and "
            f"{str(choice)!r:.200} is no such file"
        )
    return read_profile(Path(choice))


def write_profile(profile: Profile, wanted: Path) -> Path:
    """Write at `wanted`, or under a suffix if that is taken. Return where it went."""
    detector = profile.detector
    dwell_s = profile.dwell_s
    names = dict(zip(PARAMETERS, PARAMETERS, strict=True))
    if dwell_s:
        names |= _IN_SECONDS
    units = _units(profile.subacquisitions, dwell_s)
    values: dict[str, Any] = {"format": f'"{FORMAT}"', "format_version": 1}
    for name, key in names.items():
        for suffix in ("", "_std"):
            values[key + suffix] = getattr(detector, name + suffix) * units.get(name, 1)
    for name in ("dose_factor", "scale_std", "subacquisitions", "dwell_s", "volts_per_electron"):
        values[name] = getattr(profile, name)
    # Release 0.2 would take an analogue profile for a counted one, so that has version 2.
    if noise := profile.noise:
        values = {"format": values["format"], "format_version": FORMAT_VERSION}
        values |= {"readout": '"analogue"', **noise._asdict(), **noise.shape._asdict()}
        values |= {"shape": None, "decay": list(noise.shape.decay)}
    with new_file(wanted) as target:
        lines = (f"{key} = {value}\n" for key, value in values.items() if value is not None)
        target.temporary.write_text("".join(lines), encoding="utf-8")
    return target.path


def _units(n: int, dwell_s: float | None) -> dict[str, float]:
    return {"dark_counts": 1 / dwell_s, "tail": dwell_s / n} if dwell_s else {}


def read_profile(path: Path) -> Profile:
    values = {key.replace("-", "_"): value for key, value in read_toml(path).items()}
    with about(path):
        if values.pop("format", None) != FORMAT:
            raise InputError(
                "it is not a detector profile: `pbmstream calibrate --out` makes those"
            )
        if (
            as_number("format_version", version := values.pop("format_version", None))
            > FORMAT_VERSION
        ):
            raise InputError(
                f"it has profile format {version}, and this pbmstream reads up to "
                f"{FORMAT_VERSION}: upgrade it"
            )
        return _analogue_profile(values) if "readout" in values else _profile(values)


def _analogue_profile(values: dict[str, Any]) -> Profile:
    if values.pop("readout") != "analogue":
        raise InputError('readout must be "analogue", or be left out')
    decay = values.pop("decay", None)
    if not isinstance(decay, list) or len(decay) != 3:
        raise InputError("decay must be a list of three numbers")
    names = ("photon_noise", "tilt", "scale_std", "box_s", "electron_volt_seconds", "dose_factor")
    photon_noise, tilt, scale_std = (as_number(k, values.pop(k, None)) for k in names[:3])
    box_s, electron, factor = (as_positive(k, values.pop(k, None)) for k in names[3:])
    blanked, height, delay_s = (
        as_number(key, values.pop(key)) if key in values else None
        for key in ("blanked_volts", "echo_height", "echo_delay_s")
    )
    if (height, delay_s) != (None, None) and not (
        height and delay_s and abs(height) < 1 and 0 < delay_s <= _LONGEST_ECHO_S
    ):
        raise InputError(
            f"an echo needs echo_height from -1 to 1, and echo_delay_s up to {_LONGEST_ECHO_S}"
        )
    if values:
        raise InputError(f"unknown key {min(values)!r}")
    shape = NoiseShape(tuple(as_number("decay", each) for each in decay), photon_noise, tilt)
    if min(*shape.decay, photon_noise) < 0:
        raise InputError("decay and photon_noise can't be negative")
    noise = NoiseProfile(box_s, shape, electron, factor, scale_std, blanked, height, delay_s)
    return Profile.of_noise(noise)


def _profile(values: dict[str, Any]) -> Profile:
    n = round(as_positive("subacquisitions", values.pop("subacquisitions", None)))
    dwell_s, volts = (
        as_positive(key, values.pop(key)) if key in values else None
        for key in ("dwell_s", "volts_per_electron")
    )
    units, fields = _units(max(n, 1), dwell_s), dict[str, Any]()
    for name in PARAMETERS:
        key = _IN_SECONDS.get(name, name) if dwell_s else name
        for suffix in ("", "_std"):
            fields[name + suffix] = as_number(
                key + suffix, values.pop(key + suffix, 0)
            ) / units.get(name, 1)
    factor, scale_std = values.pop("dose_factor", 1.0), values.pop("scale_std", 0.0)
    if values:
        key = min(values)
        timed = key.startswith(tuple(_IN_SECONDS))
        hint = (
            ": the tail and the dark counts are in seconds exactly when there is a dwell_s" * timed
        )
        raise InputError(f"unknown key {key!r}{hint}")
    return Profile(
        Detector(**fields, origin="profile"), factor, scale_std, max(n, 1), dwell_s, volts
    )
