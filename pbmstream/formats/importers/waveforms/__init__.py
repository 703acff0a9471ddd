"""A digitiser's or an oscilloscope's file, as frames."""

from pbmstream.formats.importers.waveforms.channels import is_waveform
from pbmstream.formats.importers.waveforms.digitisers import DIGITISER_SUFFIXES, holds_waveform
from pbmstream.formats.importers.waveforms.gain import calibrate_gain
from pbmstream.formats.importers.waveforms.source import WaveformSource, open_digitiser

__all__ = [
    "DIGITISER_SUFFIXES",
    "WaveformSource",
    "calibrate_gain",
    "holds_waveform",
    "is_waveform",
    "open_digitiser",
]
