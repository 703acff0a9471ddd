"""The description of analogue rows. A client needs it, so it is kept free of numba."""

from dataclasses import dataclass

from pbmstream.errors import InputError


@dataclass(frozen=True)
class Boxes:
    """What analogue rows hold: each value is the sum of the samples in one box of time.

    A box's mean signal above the blanked level is (value − `zero`) × `volts_per_step`.
    """

    duration_s: float
    volts_per_step: float
    zero: float
    settling: int  # boxes at the start of a pixel that still hold the pixel before
    # The autocovariance of a blanked stretch, at lags of 0, 1, … boxes. With none, the blanked
    # level is only a guess.
    dark_noise: tuple[float, ...] = ()
    ceiling_volts: float | None = None  # at which the digitiser was seen to clip
    stepped: bool = False  # the beam was seen to rest in each pixel
    unscanned: bool = False  # a pixel's only neighbours are those just before and after it

    def __post_init__(self) -> None:
        sizes = (self.duration_s, self.volts_per_step, self.ceiling_volts or 1)
        sound = all(1e-18 < size < 1e18 for size in sizes) and abs(self.zero) < 1e9
        if not (sound and self.settling >= 0 and all(abs(v) < 1e36 for v in self.dark_noise)):
            raise InputError("the boxes of analogue rows have a size that is out of range")
