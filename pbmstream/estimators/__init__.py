"""The mathematics: arrays in, arrays out. Only the names listed here are public."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pbmstream.estimators.pixelwise import (
        conventional,
        dft_nulling,
        lqm,
        neyman_pmf,
        qm,
        reference_dose,
        sequential_dose,
        trml,
    )

__all__ = [
    "conventional",
    "dft_nulling",
    "lqm",
    "neyman_pmf",
    "qm",
    "reference_dose",
    "sequential_dose",
    "trml",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that a program that only sends counts does not import numba.
    if name not in __all__:
        raise AttributeError(f"module 'pbmstream.estimators' has no attribute {name!r}")
    from pbmstream.estimators import pixelwise

    return getattr(pixelwise, name)


def __dir__() -> list[str]:
    return __all__
