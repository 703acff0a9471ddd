// The words and numbers of the header and the Live view.
import { choose, toHex } from "./address.js";
import {
  button, byId, clock, dateAndTime, digits, doseFacts, duration, element, fill, fillFacts, frameFacts, frameNote, percent, prefixed, set, signed,
} from "./format.js";

const STATES = { live: "live", waiting: "waiting for the detector", unreachable: "processor not reachable" };

function showReading({ view, status, stream }) {
  const beam = view?.beam;
  const inPicoamps = beam?.current_pa != null;
  const known = Boolean(beam?.measured && beam.signal);
  const alarmed = status?.alarms.some((alarm) => alarm.stream === stream && ["beam_current", "no_signal"].includes(alarm.kind));
  byId("now").className = !view?.live ? "old" : `${alarmed ? "alarmed" : ""} ${known ? "" : "doubtful"}`;
  set("reading-name", (beam && !inPicoamps ? "Beam dose" : "Beam current") + (stream == null ? "" : `: ${stream}`));
  set("unit", known && view.live ? (inPicoamps ? "pA" : "per pixel") : "");
  if (!beam || !view.live) {
    set("reading", "–");
    set("reading-note", beam ? `the last rows came at ${clock(beam.time)}` : "");
  } else if (!known) {
    set("reading", beam.signal ? "not measured" : "no signal");
    set("reading-note", beam.signal ? "these counts say nothing of the beam" : "vacuum, or a blanked beam");
  } else {
    const scale = inPicoamps ? beam.current_pa / beam.dose : 1;
    const reference = beam.reference_dose;
    set("reading", digits(beam.dose * scale, 3));
    set("reading-note", `± ${digits(1.96 * beam.dose_std * scale, 2)} (95%)` +
      (inPicoamps ? `, ${digits(beam.dose, 3)} particles per pixel` : "") +
      (reference ? `\n${signed(beam.dose / reference - 1)} from ${digits(reference * scale, 3)}` : ""));
  }
}

function showFrame(frame) {
  set("frame-name", frame ? `Last frame: ${frame.frame}` : "Last frame");
  fillFacts("frame", frameFacts(frame));
  set("frame-note", frameNote(frame));
  fill("warnings", (frame?.warnings ?? []).map((text) => element("li", text)));
}

// The processor's running total, or else the logbook's.
function showDose(view, logged) {
  const dose = view?.dose;
  fillFacts("dose", doseFacts(dose ?? logged?.totals));
  byId("target").hidden = !dose?.target;
  if (!dose?.target) return;
  const { progress, progress_low: low, progress_high: high, seconds_left: left } = dose;
  byId("progress").value = progress ?? 0;
  const time = left === 0 ? ": reached" : view.live && left ? `, ${duration(left)} left` : "";
  set("target-note", progress == null ? `The target of ${dose.target} can't be followed yet.`
    : `${percent(progress)} (${percent(low)} to ${percent(high)}) of ${dose.target}${time}`, left === 0);
}

function showAlarms({ raised, cleared, stream, status, view }, reachable) {
  const own = (alarm) => alarm.stream == null || alarm.stream === stream;
  const title = (alarm) => alarm.title + (alarm.stream == null ? "" : `: ${alarm.stream}`);
  const all = reachable ? raised : [];
  const items = all.filter(own).map((alarm) => {
    const stopped = alarm.stream != null && !status.streams.includes(alarm.stream) ? "; the stream has ended" : "";
    const since = `from ${clock(alarm.started)}, ${alarm.extent}${stopped}`;
    return element("li", element("b", title(alarm)), alarm.message, element("p.note", since), element("p.note", alarm.action));
  });
  const allIsWell = view?.frame?.warnings?.length ? [] : [element("li.none", "None")];
  fill("alarms", items.length ? items : reachable ? allIsWell : [element("li.unknown", "Unknown")]);
  fill("alarm-log", cleared.filter(own).map((alarm) => element("li", `${dateAndTime(alarm.started)} ${alarm.title}: ${alarm.extent}`)));
  const others = [...new Set(all.filter((alarm) => !own(alarm)).map((alarm) => alarm.stream))];
  const show = (name) => () => choose({ view: "live", stream: toHex(name), result: null, offset: null, frame: null, near: null });
  fill("elsewhere", others.slice(0, 3).map((name) => button(`Alarm on ${name}`, show(name))));
  byId("live-tab").classList.toggle("bad", items.length > 0);
  document.title = all.length ? `(${all.length}) alarm: pbmstream` : "pbmstream";
}

export function showPanels(state, logged) {
  const { status, view } = state;
  const reachable = state.state !== "unreachable";
  document.body.dataset.state = state.state;
  document.body.classList.toggle("empty", !view?.picture);
  set("state", STATES[state.state]);
  set("notice", !reachable ? `Processor not reachable at ${state.source}\n${state.problem ?? "Trying again."}`
    : view?.picture ? "" : "Waiting for the detector");
  set("image-name", state.stream == null ? "Image" : `Image: ${state.stream.slice(0, 60)}`);
  if (status) {
    const frames = status.missing_frames ? ` and ${status.missing_frames} frames` : "";
    set("rate", prefixed(status.pixel_rate, "px/s"));
    set("backlog", String(status.backlog_frames), status.alarms.some((alarm) => alarm.kind === "backlog"));
    set("lost", status.missing_rows + frames, status.missing_rows + status.missing_frames > 0);
    set("recording", status.recording, status.recording === "failing");
  }
  document.getElementById("live-view").classList.toggle("no-scan", Boolean(view?.scan?.no_scan));
  set("peak", view?.line ? `a line at ${digits(view.line, view.frame?.beam_model?.kind === "hum" ? 4 : 3)} ${view.scan?.dwell_s ? "Hz" : "cycles per pixel"}` : "");
  showReading(state);
  showFrame(view?.frame);
  showDose(view, logged);
  showAlarms(state, reachable);
}

export function showUnreachableMonitor() {
  document.body.dataset.state = "unreachable";
  set("state", "monitor not reachable");
  set("notice", "Monitor not reachable\nTrying again.");
  showReading({});
  showAlarms({ cleared: [] }, false);
}
