"""The model as the JSON that the page asks for."""

from typing import Any

import numpy as np

from pbmstream.frames.alarms import still_raised_note
from pbmstream.frames.alarms.advice import advice_for
from pbmstream.monitor.colours import SCALES
from pbmstream.monitor.model import Model, StreamView
from pbmstream.results.thinning import contrast, dose_limits
from pbmstream.storage.logbook.episodes import describe_extent

_SPECTRUM_POINTS, _DOSE_SAMPLE = 600, 16384


def snapshot(model: Model, now: float, stream: str | None, window_s: float) -> dict[str, Any]:
    """With no such `stream`, it shows the first that is live, or else the last that was heard."""
    streams, status = model.streams, model.status or {}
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
        "raised": [_episode(alarm) for alarm in status.get("alarms", ())],
        "cleared": [
            _episode(alarm)
            for alarm in reversed(status.get("recent_alarms", ()))
            if alarm["state"] == "cleared"
        ],
    }


def _episode(alarm: dict[str, Any]) -> dict[str, Any]:
    """An alarm as the logbook gives it, with defaults for what release 0.1 does not send."""
    episode = dict.fromkeys(("first_frame", "last_frame", "extreme", "outcome")) | alarm
    episode["started"] = alarm.get("started") or alarm["time"]
    episode["last_seen"] = alarm.get("last_seen") or episode["started"]
    if alarm["state"] == "cleared":
        episode["outcome"] = outcome = alarm.get("outcome") or "cleared"
        episode["message"] = alarm["message"].removesuffix(still_raised_note(outcome))
    return episode | advice_for(alarm["kind"])._asdict() | {"extent": describe_extent(episode)}


def _conventional_dose(total: np.ndarray, eta: np.ndarray) -> float:
    """The one dose that gives the counts the corrected image's brightness, whatever was stated."""
    total, eta = (
        image.ravel()[:: max(1, image.size // _DOSE_SAMPLE) | 1] for image in (total, eta)
    )
    known = np.isfinite(total) & np.isfinite(eta)
    counts, yields = float(total[known].sum()), float(eta[known].sum())
    return counts / yields if counts > 0 and yields > 0 else 1.0


def _stream(view: StreamView, model: Model, now: float, window_s: float) -> dict[str, Any]:
    shown: dict[str, Any] = {
        "live": view.is_live(now) and model.reachable(now),
        "beam": view.beam,
        "frame": view.frame,
        "dose": view.dose,
        "history": view.history.runs(model.processor_time(now), window_s),
        "spectrum": _peaks(view.spectrum.frequency, view.spectrum.amplitude_percent),
        "line": _line(view),
        "picture": None,
    }
    if view.picture and view.scan:
        picture = view.picture
        steady_within = view.frame["beam"].get("steady_within") if view.frame else None
        shown["scan"] = view.scan.to_dict() | {"picoamps_per_dose": view.scan.picoamps_per_dose}
        shown["picture"] = {
            "born": picture.born,
            "version": picture.version,
            "shape": picture.layers.shape[1:],
            "binning": picture.binning,
            "live_frame": picture.live_frame,
            "refined_frame": picture.refined_frame,
            "colours": SCALES,
            "eta_limits": contrast(picture.layers[1]),
            "dose_limits": dose_limits(picture.layers[2], steady_within),
            "conventional_dose": _conventional_dose(picture.layers[0], picture.layers[1]),
        }
    return shown


def _line(view: StreamView) -> float | None:
    """A fitted hum has a finer frequency than the spectrum, and the page shows that one too."""
    model = view.frame.get("beam_model", {}) if view.frame else {}
    if view.frame and model.get("kind") == "hum":
        return model["hum_frequency"] / (view.frame["scan"].get("dwell_s") or 1)
    return view.spectrum.line


def _peaks(frequency: np.ndarray, amplitude: np.ndarray) -> dict[str, list[float]]:
    """Thin a spectrum evenly in log frequency. Maxima are kept, so that a line keeps its height."""
    if not len(frequency):
        return {"frequency": [], "amplitude": []}
    starts = np.unique(np.geomspace(1, len(frequency), _SPECTRUM_POINTS).astype(int)) - 1
    peaks = np.maximum.reduceat(amplitude, starts)
    return {"frequency": frequency[starts].tolist(), "amplitude": peaks.tolist()}
