"""A digitiser's or an oscilloscope's file, as frames."""

from pbmstream.formats.importers.waveforms.channels import is_waveform
from pbmstream.formats.importers.waveforms.digitisers import DIGITISER_SUFFIXES, holds_waveform
from pbmstream.formats.importers.waveforms.gain import calibrate_gain, has_single_pulses
from pbmstream.formats.importers.waveforms.source import StoredWaveform, open_digitiser

__all__ = [
    "DIGITISER_SUFFIXES",
    "StoredWaveform",
    "calibrate_gain",
    "has_single_pulses",
    "holds_waveform",
    "is_waveform",
    "open_digitiser",
]
