"""The model as the JSON that the page asks for."""

from typing import Any

import numpy as np

from pbmstream.frames.thinning import contrast
from pbmstream.monitor.model import Model, StreamView

_SPECTRUM_POINTS = 600


def snapshot(model: Model, now: float, stream: str | None, window_s: float) -> dict[str, Any]:
    """With no such `stream`, it shows the first that is live, or else the last that was heard."""
    streams = model.streams
    if stream not in streams:
        live = [name for name, view in streams.items() if view.is_live(now)]
        stream = live[0] if live else max(streams, key=lambda k: streams[k].heard, default=None)
    shown = None if stream is None else _stream(streams[stream], model, now, window_s)
    return {
        "state": model.state(now),
        "problem": model.problem,
        "status": model.status,
        "streams": list(streams),
        "stream": stream,
        "view": shown,
    }


def _stream(view: StreamView, model: Model, now: float, window_s: float) -> dict[str, Any]:
    shown: dict[str, Any] = {
        "live": view.is_live(now) and model.reachable(now),
        "beam": view.beam,
        "frame": view.frame,
        "history": view.history.runs(model.processor_time(now), window_s),
        "spectrum": _peaks(view.spectrum.frequency, view.spectrum.amplitude_percent),
        "line": view.spectrum.line,
        "picture": None,
    }
    if view.picture and view.scan:
        picture = view.picture
        shown["scan"] = view.scan.to_dict() | {"picoamps_per_dose": view.scan.picoamps_per_dose}
        shown["picture"] = {
            "born": picture.born,
            "version": picture.version,
            "shape": picture.layers.shape[1:],
            "binning": picture.binning,
            "live_frame": picture.live_frame,
            "refined_frame": picture.refined_frame,
            "eta_limits": contrast(picture.layers[1]),
            "dose_limits": contrast(picture.layers[2]),
        }
    return shown


def _peaks(frequency: np.ndarray, amplitude: np.ndarray) -> dict[str, list[float]]:
    """Thin a spectrum evenly in log frequency. Maxima are kept, so that a line keeps its height."""
    if not len(frequency):
        return {"frequency": [], "amplitude": []}
    starts = np.unique(np.geomspace(1, len(frequency), _SPECTRUM_POINTS).astype(int)) - 1
    peaks = np.maximum.reduceat(amplitude, starts)
    return {"frequency": frequency[starts].tolist(), "amplitude": peaks.tolist()}
