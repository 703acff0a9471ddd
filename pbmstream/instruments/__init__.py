"""Time tags and waveforms to counts, chunk by chunk. Only the names listed here are public."""

from pbmstream.instruments.binning import RowBlock
from pbmstream.instruments.time_tags.converter import TimeTagConverter
from pbmstream.instruments.waveforms.converter import WaveformConverter
from pbmstream.instruments.waveforms.lines.mode import ScanMode
from pbmstream.instruments.waveforms.survey import survey_waveform

__all__ = ["RowBlock", "ScanMode", "TimeTagConverter", "WaveformConverter", "survey_waveform"]
