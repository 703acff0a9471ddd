"""Panels as figures caption them. A figure has no error bars, so it says where to find them."""

from pbmstream.frames.panels import Panel, panel
from pbmstream.frames.result import Result

_DENOISED = "Denoised; measurements and error bars\nbelong to the undenoised yield"


def captioned_panel(result: Result, layer: str) -> Panel:
    shown = panel(result, layer)
    return shown._replace(title=_DENOISED) if layer == "denoised" else shown
