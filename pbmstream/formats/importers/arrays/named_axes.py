"""The axis order, pixel size and dwell that a file's own description of its axes gives."""

import math
import re
from decimal import Decimal
from typing import Any

from pbmstream import units
from pbmstream.findings import Finding, doubt, note
from pbmstream.formats.importers.stored import Axis

_WORDS = {
    "y": {"y", "ry", "row", "rows", "line", "lines", "height", "slow", "vertical"},
    "x": {"x", "rx", "col", "cols", "column", "columns", "width", "fast", "horizontal"},
    "f": {"f", "frame", "frames", "image", "images", "stack", "repeat", "repetition", "pass"},
    "n": {"n", "sub", "subacquisition", "subacquisitions", "subframe", "bin", "bins", "lifetime"},
}
_LONGEST_DWELL_S = 0.05  # a longer one is the default of the program that wrote the file
_LARGEST_PIXEL_M = 1e-3  # and so is a larger pixel
_SQUARE_WITHIN = 0.01


def _role(axis: Axis) -> str:
    """Which of y, x, f and n an axis is, by the words in a name such as scan_y or PosX."""
    words = set(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", axis.name).lower()))
    roles = [role for role, known in _WORDS.items() if words & known]
    in_image = [role for role in roles if role in "yx"]
    return "" if len(in_image) > 1 or not roles else (in_image or roles)[-1]


def _step(axis: Axis, quantity: units.Quantity, times: int = 1) -> float | None:
    size = quantity.size_of(axis.unit)
    if size is None or not axis.step or not math.isfinite(axis.step):
        return None
    return float(Decimal(f"{axis.step:.7g}") * times * size)  # coordinates may be float32


def named_orders(axes: tuple[Axis, ...]) -> list[str]:
    """The orders that the names allow: none, one, or two where frames and time are not told."""
    roles = [_role(axis) for axis in axes]
    lengths = [k for k, axis in enumerate(axes) if units.LENGTH.size_of(axis.unit) is not None]
    if len(lengths) == 2 and not (roles.count("y") == roles.count("x") == 1):
        turned = roles[lengths[0]] == "x" or roles[lengths[1]] == "y"
        roles = [role if role not in "yx" else "" for role in roles]
        roles[lengths[0]], roles[lengths[1]] = ("x", "y") if turned else ("y", "x")
    if not roles.count("y") == roles.count("x") == 1:
        return []
    rest = [k for k, role in enumerate(roles) if role not in ("y", "x")]
    choices = rest
    if len(rest) == 2:
        first, second = rest
        steps = [_step(axes[k], units.TIME) for k in rest]
        if roles[first] != roles[second]:
            choices = [first if roles[first] == "n" or roles[second] == "f" else second]
        elif steps[0] and steps[1] and steps[0] != steps[1]:
            choices = [first if steps[0] < steps[1] else second]
    return [
        "".join(("n" if k == n else "f") if k in rest else role for k, role in enumerate(roles))
        for n in choices
    ]


def stated_scales(
    axes: dict[str, Axis], subacquisitions: int
) -> tuple[dict[str, Any], list[Finding]]:
    """Scan fields from the axes' steps, by role, and notes on them."""
    across, down = (_step(axes[role], units.LENGTH) for role in "xy")
    fields, notes = {}, []
    dwell = _step(axes["n"], units.TIME, subacquisitions)
    for field, value, most, what, unit, flag in (
        ("pixel_size_m", across or down, _LARGEST_PIXEL_M, "pixel size", "m", "--pixel-size"),
        ("dwell_s", dwell, _LONGEST_DWELL_S, "dwell", "s", "--dwell"),
    ):
        if value and 1e-15 < value <= most:
            fields[field] = value
        elif value:
            unused = f"its axes give a {what} of {value:g} {unit}, which is not used: see {flag}"
            notes.append(note(unused))
    if across and down and abs(across / down - 1) > _SQUARE_WITHIN:
        text = (
            f"its pixels are {across:g} m wide and {down:g} m high. A result has one "
            "pixel size, the width, so vertical distances in exports are not to scale."
        )
        notes.append(doubt(text, "pixel shape"))
    return fields, notes
