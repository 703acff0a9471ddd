"""The beam and the alarms in a terminal: a live panel, or a line a second into a pipe."""

import time
from typing import Any, Self

from rich.console import Console
from rich.live import Live
from rich.text import Text

from pbmstream.estimators.laws.detector import PARAMETERS
from pbmstream.frames.alarms import STREAM_ENDED
from pbmstream.monitor.model import Model
from pbmstream.number_text import duration, with_error
from pbmstream.protocol.publications import Publication
from pbmstream.results.summary import describe_beam
from pbmstream.results.tally import describe_totals
from pbmstream.text import printable

_PANEL_S, _LINE_S = 0.1, 1.0


def describe_reading(beam: dict[str, Any]) -> str:
    if not beam["signal"]:
        return "no signal"
    if not beam["measured"]:
        return "the counts say nothing of the beam"
    dose = f"dose {with_error(beam['dose'], 1.96 * beam['dose_std'])}"
    if beam["current_pa"] is None:
        return f"{dose} (95%)"
    return f"{with_error(beam['current_pa'], 1.96 * beam['current_std_pa'])} pA (95%), {dose}"


def describe_delivered(dose: dict[str, Any] | None) -> str:
    if not (dose and (totals := describe_totals(dose))):
        return ""
    text = f"; so far {totals[-1] if dose['ions_per_cm2'] else totals[0]}"
    if dose["progress"] is not None:
        text += f", {dose['progress']:.1%} of the target"
    if dose["seconds_left"]:
        text += f", {duration(dose['seconds_left'])} left"
    return text


class TerminalView:
    def __init__(self, address: str, footer: str = "") -> None:
        self._footer = [(footer, "bold cyan")] if footer else []
        self._address, self._model, self._console = address, Model(), Console()
        self._console.soft_wrap = not self._console.is_terminal  # into a pipe, a line stays whole
        self._panel = (
            Live(console=self._console, auto_refresh=False) if self._console.is_terminal else None
        )
        self._due, self._shown = time.monotonic() + _LINE_S, ""

    def __enter__(self) -> Self:
        if self._panel:
            self._panel.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._panel:
            self._panel.stop()

    def update(self, message: Publication | None) -> None:
        now = time.monotonic()
        if message:
            self._model.take(message, now)
            self._note(message)
        if now < self._due:
            return
        self._due = now + (_PANEL_S if self._panel else _LINE_S)
        text = Text("\n").join(Text(printable(line), style) for line, style in self._lines(now))
        if self._panel:
            self._panel.update(text, refresh=True)
        elif text.plain != self._shown:
            self._console.print(text)
        self._shown = text.plain

    def _note(self, message: Publication) -> None:
        """Print an event above the live panel, so that it stays in the scrollback."""
        data, lines = message.data, []
        if message.topic == "frame":
            lines = [f"{data['stream']} frame {data['frame']}: {describe_beam(data['beam'])}"]
            detector = data.get("detector") or {}
            if any(detector.get(name) for name in PARAMETERS):
                lines.append(f"  detector: {detector['description']}")
            if kind := data.get("beam_model", {}).get("description"):
                lines.append(f"  the beam {kind}")
            lines += [f"  warning: {warning}" for warning in data["warnings"]]
        elif message.topic == "alarm":
            lines = [f"{time.strftime('%X', time.localtime(data['time']))} {_alarm(data)}"]
        for line in lines:
            self._console.print(Text(printable(line)))

    def _lines(self, now: float) -> list[tuple[str, str]]:
        model, status = self._model, self._model.status
        if status is None or not model.reachable(now):
            return [(f"processor not reachable at {self._address}", "red")]
        lines = [
            (
                f"{name}  frame {beam['frame']} row {beam['row']}: {describe_reading(beam)}"
                + describe_delivered(view.dose),
                "bold",
            )
            for name, view in model.streams.items()
            if (beam := view.beam) and view.is_live(now)
        ] or [("waiting for the detector", "yellow")]
        counts = (
            f"{status['pixel_rate'] / 1e3:.1f} kpx/s, backlog {status['backlog_frames']}, "
            f"missing rows {status['missing_rows']}, recording {status['recording']}"
        )
        if not self._panel:
            return [(f"{line}  [{counts}]", style) for line, style in lines]
        alarms = [(_alarm(alarm), "red") for alarm in status["alarms"]]
        return [*lines, (counts, "dim"), *alarms, *self._footer]


def _alarm(alarm: dict[str, Any]) -> str:
    where = "" if alarm["stream"] is None else f" on {alarm['stream']}"
    was = "it was: " if alarm["state"] == "cleared" else ""
    state = "closed" if alarm.get("outcome") == STREAM_ENDED else alarm["state"]
    return f"alarm {alarm['kind']} {state}{where}: {was}{alarm['message']}"
