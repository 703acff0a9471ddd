"""A digitiser's or an oscilloscope's file, as frames."""

from pbmstream.formats.importers.waveforms.channels import is_waveform
from pbmstream.formats.importers.waveforms.digitisers import DIGITISER_SUFFIXES, holds_waveform
from pbmstream.formats.importers.waveforms.gain import calibrate_gain
from pbmstream.formats.importers.waveforms.source import WaveformSource, open_digitiser
from pbmstream.formats.importers.waveforms.trace import Trace

__all__ = [
    "DIGITISER_SUFFIXES",
    "Trace",
    "WaveformSource",
    "calibrate_gain",
    "holds_waveform",
    "is_waveform",
    "open_digitiser",
]
