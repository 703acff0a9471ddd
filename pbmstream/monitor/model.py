"""What the monitor knows, from the messages that it has seen."""

import math
from dataclasses import dataclass, field
from typing import Any

from pbmstream.monitor.history import History
from pbmstream.monitor.picture import Picture
from pbmstream.monitor.spectrum import Spectrum
from pbmstream.protocol.publications import Publication
from pbmstream.protocol.scan import Scan

SILENT_S = 3.5  # three `status` messages missed
_STOPPED_S = 3.0  # without a row, at the least, before a reading counts as old
_MOST_STREAMS, _RECENT_ALARMS = 16, 20


@dataclass
class StreamView:
    beam: dict[str, Any] | None = None
    frame: dict[str, Any] | None = None
    dose: dict[str, Any] | None = None
    scan: Scan | None = None
    picture: Picture | None = None
    history: History = field(default_factory=History)
    spectrum: Spectrum = field(default_factory=Spectrum)
    heard: float = -math.inf
    interval: float = 0.0  # between the last two readings

    def is_live(self, now: float) -> bool:
        return now - self.heard < max(_STOPPED_S, min(2 * self.interval, 10 * _STOPPED_S))

    def take_scan(self, fields: dict[str, Any]) -> Picture:
        scan = Scan.from_dict(fields)
        if self.scan and (scan.dwell_s is None) != (self.scan.dwell_s is None):
            self.history = History()  # its unit has changed
        if self.picture is None or self.picture.size != (scan.rows, scan.cols):
            self.picture = Picture(scan.rows, scan.cols)
        self.scan = scan
        return self.picture


class Model:
    """`now` is this machine's monotonic clock. The processor's own may be set differently."""

    def __init__(self) -> None:
        self.status: dict[str, Any] | None = None
        self.streams: dict[str, StreamView] = {}
        self.problem: str | None = None
        self._heard, self._clock_offset = -math.inf, 0.0

    def reachable(self, now: float) -> bool:
        return self.status is not None and now - self._heard < SILENT_S

    def state(self, now: float) -> str:
        if not self.reachable(now):
            return "unreachable"
        return "live" if any(view.is_live(now) for view in self.streams.values()) else "waiting"

    def processor_time(self, now: float) -> float:
        return now + self._clock_offset

    def take(self, message: Publication, now: float) -> None:
        topic, data, arrays = message.topic, message.data, message.arrays
        self._heard, self.problem = now, None
        if topic == "status":
            self.status, self._clock_offset = data, data["time"] - now
        elif topic == "alarm":
            self._take_alarm(data)
        elif topic == "beam":
            view = self._view(data["stream"])
            view.interval = now - view.heard if view.beam else 0.0
            view.beam, view.heard = data, now
        elif topic == "frame":
            if data["frames"] == 1 and not data.get("integrated"):
                self._view(data["stream"]).frame = data
        elif topic == "dose":
            self._view(data["stream"]).dose = data
        elif topic == "trace":
            step = data["step_pixels"] * (data["dwell_s"] or 1)
            self._view(data["stream"]).spectrum.add(arrays["dose"], step)
        # With no scan there is no image, and a result's pixel is a whole row of the live ones.
        elif topic == "preview" and not data["scan"].get("no_scan"):
            picture = self._view(data["stream"]).take_scan(data["scan"])
            picture.paint_refined(data["frame"], data["row"], arrays)
        elif topic == "rows":
            view = self._view(data["stream"])
            view.take_scan(data["scan"]).paint_live(data["frame"], data["row"], arrays)
            if data["measured"] and view.scan and arrays["total"].any():  # or the dose is a guess
                scale = view.scan.picoamps_per_dose or 1
                view.history.add(data["time"], arrays["dose"] * scale, arrays["dose_std"] * scale)

    def _take_alarm(self, alarm: dict[str, Any]) -> None:
        """Show it at once. The next `status` has the full lists, whatever was missed."""
        if self.status is None:
            return
        key = (alarm["kind"], alarm["stream"])
        others = [a for a in self.status["alarms"] if (a["kind"], a["stream"]) != key]
        self.status = self.status | {
            "alarms": others + [alarm] * (alarm["state"] == "raised"),
            "recent_alarms": [*self.status["recent_alarms"], alarm][-_RECENT_ALARMS:],
        }

    def _view(self, name: str) -> StreamView:
        if name not in self.streams:
            if len(self.streams) >= _MOST_STREAMS:
                del self.streams[min(self.streams, key=lambda key: self.streams[key].heard)]
            self.streams[name] = StreamView()
        return self.streams[name]
