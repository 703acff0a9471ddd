"""What a report says, and its form for a terminal."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pbmstream.errors import InputError
from pbmstream.monitor.report.stability import AllanPoint, Series, allan_deviation, beam_series
from pbmstream.results.tally import Interval, StreamDose, describe_totals
from pbmstream.storage.logbook import reading
from pbmstream.storage.logbook.database import Database, note, tuples
from pbmstream.storage.logbook.entry import OLD_DOSE, OLD_RULE
from pbmstream.storage.logbook.episodes import describe_duration, episodes, local_time
from pbmstream.text import printable

DETAILED_STREAMS, LISTED_EPISODES = 20, 500
_PRINTED_EPISODES, _PRINTED_ALLAN_POINTS = 20, 5
_FRAMES = "frames WHERE counted AND stream_id = (SELECT id FROM streams WHERE name = ?)"
_OLD_TOTALS = {
    OLD_RULE: "were added up by the rule of release 0.2, which is far too high for a narrow "
    "pattern: `report --rebuild` adds them up again",
    OLD_DOSE: "hold a pattern, and were estimated by release 0.2, which misread its dose if "
    "that was low or there were dark counts: `process` their counts again",
}


@dataclass
class StreamReport:
    name: str
    facts: dict[str, str]  # in words, by heading
    series: Series | None = None
    allan: list[AllanPoint] = field(default_factory=list)
    dose_map: reading.DoseMap | None = None


@dataclass
class RunReport:
    folder: str
    streams: list[StreamReport]  # the latest first
    episodes: list[dict[str, Any]]  # likewise
    episode_count: int
    notes: list[str]


def gather(
    database: Database, folder: str, only: str | None, area_m2: float | None = None
) -> RunReport:
    listed, doses = reading.streams(database), reading.doses(database, only)
    if area_m2:
        doses = {name: _over_area(dose, area_m2) for name, dose in doses.items()}
    chosen = [stream for stream in listed if only in (None, stream["name"])]
    found, count = episodes(database, only, -math.inf, math.inf, LISTED_EPISODES)
    if only is not None and not chosen:
        names = ", ".join(repr(stream["name"]) for stream in listed[:10]) or "none"
        raise InputError(f"{folder} has no stream {only!r}; its streams are {names}")
    if not (chosen or found):
        raise InputError(
            f"{folder} holds no results: give the output folder of `serve` or `process`"
        )
    reports, notes = [], []
    for index, stream in enumerate(chosen):
        first, last = local_time(stream["first_s"]), local_time(stream["last_s"])
        delivered = describe_totals(doses[stream["name"]].totals())
        report = StreamReport(stream["name"], {"frames": f"{stream['frames']}, {first} to {last}"})
        if lost := stream["lost_frames"]:
            report.facts["lost frames"] = f"{lost} frame number(s) have no result"
        report.facts["dose"] = "; ".join(delivered) or "not measured"
        query = f"SELECT made_by, count(*) FROM {_FRAMES} GROUP BY 1"
        for made_by, frames in tuples(database, query, stream["name"]):
            if made_by in _OLD_TOTALS:
                report.facts[made_by] = f"{frames} frame(s) {_OLD_TOTALS[made_by]}"
        if stream["detector"]:
            report.facts["detector"] = stream["detector"]
        if index < DETAILED_STREAMS:
            _add_details(database, report, doses[stream["name"]].particles())
        reports.append(report)
    if len(chosen) > DETAILED_STREAMS:
        notes.append(f"Only the latest {DETAILED_STREAMS} streams have details: use --stream.")
    if until_ns := note(database, "trimmed_until_ns"):
        notes.append(
            f"Results from before {local_time(until_ns / 1e9)} count only in the dose, "
            "as the logbook is full."
        )
    return RunReport(folder, reports, found, count, notes)


def _over_area(dose: StreamDose, area_m2: float) -> StreamDose:
    stated = StreamDose()
    for view, each in dose.fields.items():
        stated.add(view._replace(area_m2=area_m2), *each)
    return stated


def _add_details(database: Database, report: StreamReport, particles: Interval | None) -> None:
    report.series = series = beam_series(database, report.name)
    report.dose_map = reading.dose_map(database, report.name)
    groups = tuples(
        database,
        f"SELECT warnings, started = '', count(*) FROM {_FRAMES} "
        "AND (warnings != '' OR started = '') GROUP BY 1, 2",
        report.name,
    ).fetchall()
    if any(untimed for _, untimed, _ in groups):
        report.facts["frames"] += " (by the result files' dates, where they hold no time)"
    if series is not None and particles:
        unit, value = "pA" if series.in_seconds else "particles per pixel", series.value
        error = 1 - particles.low / particles.value
        report.facts["beam"] = (
            f"mean {value.mean():.4g} ± {error * value.mean():.2g} {unit}, "
            f"lowest {series.lowest.min():.3g}, highest {series.highest.max():.3g}"
        )
        report.facts["within a frame"], hums = _changes_within_frames(database, report.name)
        report.allan = allan = allan_deviation(series)
        shown = allan[:: max(1, math.ceil(len(allan) / _PRINTED_ALLAN_POINTS))]
        span = describe_duration if series.in_seconds else "{:.0f} pixels".format
        phrases = [f"{p.deviation:.2%} over {span(p.time)}" for p in shown]
        deviations = ", ".join(phrases) + ", without the hum" * hums
        report.facts["Allan deviation"] = deviations if phrases else "the run is too short"
    kinds: Counter[str] = Counter()
    for text, _, count in groups:
        kinds.update(dict.fromkeys(filter(None, text.split("; ")), count))
    phrases = [f"{kind} in {count} frame{'s' * (count > 1)}" for kind, count in kinds.most_common()]
    report.facts["warnings"] = ", ".join(phrases) or "none"


def _changes_within_frames(database: Database, stream: str) -> tuple[str, bool]:
    """In words, each kind of beam as its latest frame had it; and whether any frame hummed."""
    query = (
        "SELECT beam_kind, beam_words, max(start_s), count(*), total(variation), "
        f"count(steady_within) FROM {_FRAMES} AND variation IS NOT NULL GROUP BY 1 ORDER BY 4 DESC"
    )
    kinds = tuples(database, query, stream).fetchall()
    frames, spread, steady = (sum(kind[column] for kind in kinds) for column in (3, 4, 5))
    phrases = ["steady" if steady == frames else f"spread {spread / frames:.1%}"]
    phrases += [f"it {words} ({n} of {frames} frames)" for _, words, _, n, *_ in kinds if words]
    return "; ".join(phrases), any(kind == "hum" for kind, *_ in kinds)


def describe_episode_count(report: RunReport, shown: int) -> str:
    if not report.episode_count:
        return "none"
    return f"{report.episode_count}" + f", of which the latest {shown} follow" * (
        shown < report.episode_count
    )


def as_text(report: RunReport) -> str:
    return "\n".join(map(printable, _lines(report)))


def _lines(report: RunReport) -> Iterator[str]:
    yield f"{report.folder} (errors and ranges are 95% intervals)"
    for stream in reversed(report.streams):
        yield ""
        yield f"stream {stream.name!r}"
        yield from (f"  {heading + ':':17}{text}" for heading, text in stream.facts.items())
    shown = report.episodes[:_PRINTED_EPISODES][::-1]
    yield ""
    yield f"alarms: {describe_episode_count(report, len(shown))}"
    for episode in shown:
        where = "" if episode["stream"] is None else f" on {episode['stream']!r}"
        yield f"  {local_time(episode['started'])}  {episode['kind']}{where}: {episode['extent']}"
        yield f"    {episode['message']}"
    for kind, action in {episode["kind"]: episode["action"] for episode in shown}.items():
        yield f"  what to do about {kind}: {action}"
    yield from report.notes
