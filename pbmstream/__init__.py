"""Image and beam current from a particle-beam microscope's time-resolved counts."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pbmstream._version import __version__
from pbmstream.errors import InputError, PbmstreamError, SendTimeout

if TYPE_CHECKING:
    from pbmstream import estimators
    from pbmstream.client.digitiser.sending import attach
    from pbmstream.client.sender import Sender
    from pbmstream.client.subscriber import Subscriber
    from pbmstream.estimators.beam_models.model import BeamModel
    from pbmstream.estimators.laws.detector import Detector
    from pbmstream.formats.importers.waveforms.history import LostSamples
    from pbmstream.notebook import Result, read_result
    from pbmstream.protocol.scan import Scan
    from pbmstream.reconstruction import reconstruct
    from pbmstream.storage.recorded_frames import read_frames

__all__ = [
    "BeamModel",
    "Detector",
    "InputError",
    "LostSamples",
    "PbmstreamError",
    "Result",
    "Scan",
    "SendTimeout",
    "Sender",
    "Subscriber",
    "__version__",
    "attach",
    "estimators",
    "read_frames",
    "read_result",
    "reconstruct",
]

# Loaded on first use: numba takes a second to import, and `pbmstream --help` must not wait for it.
_HOMES = {
    "BeamModel": "estimators.beam_models.model",
    "Detector": "estimators.laws.detector",
    "LostSamples": "formats.importers.waveforms.history",
    "Result": "notebook",
    "Scan": "protocol.scan",
    "Sender": "client.sender",
    "Subscriber": "client.subscriber",
    "attach": "client.digitiser.sending",
    "read_frames": "storage.recorded_frames",
    "read_result": "notebook",
    "reconstruct": "reconstruction",
}


def __getattr__(name: str) -> Any:
    if name == "estimators":
        return import_module("pbmstream.estimators")
    if name in _HOMES:
        return getattr(import_module(f"pbmstream.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'pbmstream' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
