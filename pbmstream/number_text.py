"""Numbers for people to read. The page's static/format.js writes them in the same way."""

import math
from collections.abc import Callable, Iterator, Sequence

_PREFIXES = ("n", "µ", "m", "", "k", "M", "G", "T")
_MOST_DIGITS = 5


def digits(value: float, count: int = 3) -> str:
    """So many significant digits, and all of those before the point."""
    if not value or not math.isfinite(value):
        return f"{value:g}"
    return f"{value:.{max(count - 1 - _power(value, count), 0)}f}"


def _power(value: float, count: int) -> int:
    """The power of ten of a value, once it is rounded to `count` digits."""
    return int(f"{value:.{count - 1}e}".partition("e")[2])


def short(value: float, count: int = 3) -> str:
    if value and math.isfinite(value) and not 1e-3 <= abs(value) < 1e4:
        return f"{value:.{count - 1}e}".partition("e")[0] + f"e{_power(value, count)}"
    return digits(value, count)


def prefixed(value: float, unit: str = "", count: int = 3) -> str:
    """As in 2.31 ms, or 5.24 M."""
    power = min(max(_power(value, count) // 3, -3), 4) if 0 < value < math.inf else 0
    return f"{digits(value / 1000.0**power, count)} {_PREFIXES[power + 3]}{unit}".strip()


def duration(seconds: float) -> str:
    for size, unit in ((86400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{digits(seconds / size, 2)} {unit}"
    return prefixed(seconds, "s", 2)


def with_error(value: float, error: float | None) -> str:
    """The error has two digits, and the value ends where its error does."""
    if not error or not 0 < error < math.inf or not math.isfinite(value):
        return digits(value, 4)
    places = 1 - _power(error, 2)
    return " ± ".join(f"{round(each, places):.{max(places, 0)}f}" for each in (value, error))


def with_range(
    value: float, low: float, high: float, unit: str, form: Callable[..., str] = short
) -> str:
    """With as many digits as tell the range's ends apart. `form` is `short` or `prefixed`."""
    count = 3
    if 0 < high - low < math.inf and 0 < value < math.inf:
        count = min(max(_power(value, count) - _power(high - low, count) + 2, count), _MOST_DIGITS)
    middle, start, end = (form(each, count=count) for each in (value, low, high))
    return f"{middle} {unit}".strip() + (f" ({start} to {end})" if high else "")


def table_lines(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "   ".join(map(str.ljust, row, widths)).rstrip()
