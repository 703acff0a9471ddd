"""The model as Prometheus metrics."""

import time
from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from pbmstream.monitor.feed import Feed
from pbmstream.monitor.model import Model

_COUNTERS = {
    "pixels": "Pixels accepted.",
    "refused_connections": "Connections turned away.",
    "missing_frames": "Frames of which no row arrived.",
    "frames_closed": "Frames sent for refinement.",
    "frames_failed": "Frames whose refinement raised an error.",
    "results_written": "Result files written.",
    "results_lost": "Results given up after failed writes.",
    "write_errors": "Failed writes.",
    "unrecorded_messages": "Messages missing from the recording.",
}
_GAUGES = {
    "pixel_rate": "Pixels per second.",
    "missing_rows": "Rows missing from closed frames. It falls if they arrive after all.",
    "backlog_frames": "Closed frames not yet written.",
    "backlog_bytes": "Memory charged to those frames.",
    "open_bytes": "Memory charged to open frames.",
}
_BEAM = {  # each field's metric, and its help
    "dose": ("beam_dose", "Particles per pixel."),
    "dose_std": ("beam_dose_std", "The dose's standard deviation."),
    "current_pa": ("beam_current_amperes", "Beam current."),
    "reference_dose": ("beam_reference_dose", "The dose that the alarm compares with."),
}
_FRAME = {
    "variation": ("frame_variation", "The last frame's beam spread over its mean."),
    "drift": ("frame_drift", "The last frame's drift over its mean."),
    "total_particles": ("frame_total_particles", "Particles delivered in the last frame."),
    "total_particles_low": ("frame_total_particles_low", "The low end of their 95% interval."),
    "total_particles_high": ("frame_total_particles_high", "The high end of their 95% interval."),
}
_DELIVERED = {
    "total_particles": ("delivered_particles", "The stream's running total."),
    "total_particles_low": ("delivered_particles_low", "The low end of its 95% interval."),
    "total_particles_high": ("delivered_particles_high", "The high end of its 95% interval."),
    "progress": ("target_progress", "The share of the target dose that has been delivered."),
}
_TO_SI = {"current_pa": 1e-12}


class ModelCollector(Collector):
    def __init__(self, feed: Feed) -> None:
        self._feed = feed

    def collect(self) -> list[Metric]:
        with self._feed.lock:
            return list(_metrics(self._feed.model, time.monotonic()))


def _metrics(model: Model, now: float) -> Iterator[Metric]:
    """Old values are left out: a flat line would pass for a steady beam."""
    up, status = model.reachable(now), model.status
    yield GaugeMetricFamily("pbmstream_processor_up", "1 while the processor is heard.", up)
    if not up or status is None:
        return
    messages = CounterMetricFamily("pbmstream_messages", "Messages received.", labels=["outcome"])
    for outcome in ("accepted", "repeated", "stale", "refused"):
        messages.add_metric([outcome], status[outcome])
    yield messages
    for name, text in _COUNTERS.items():
        yield CounterMetricFamily(f"pbmstream_{name}", text, status[name])
    for name, text in _GAUGES.items():
        yield GaugeMetricFamily(f"pbmstream_{name}", text, status[name])
    yield GaugeMetricFamily(
        "pbmstream_recording", "1 while recording works.", status["recording"] == "on"
    )
    alarms = GaugeMetricFamily(
        "pbmstream_alarm", "1 for each raised alarm.", labels=["kind", "stream"]
    )
    for alarm in status["alarms"]:
        alarms.add_metric([alarm["kind"], alarm["stream"] or ""], 1)
    yield alarms

    views = model.streams.items()
    live = {name: view.beam for name, view in views if view.beam and view.is_live(now)}
    beams = {name: beam for name, beam in live.items() if beam["measured"] and beam["signal"]}
    frames = {name: view.frame["beam"] for name, view in views if view.frame}
    doses = {name: view.dose for name, view in views if view.dose}
    for fields, by_stream in ((_BEAM, beams), (_FRAME, frames), (_DELIVERED, doses)):
        for field, (name, text) in fields.items():
            family = GaugeMetricFamily(f"pbmstream_{name}", text, labels=["stream"])
            for stream, values in by_stream.items():
                if values.get(field) is not None:
                    family.add_metric([stream], _TO_SI.get(field, 1) * values[field])
            yield family
