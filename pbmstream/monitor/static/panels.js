// The page's words and numbers. Everything is set as text, never as markup.
const STATES = { live: "live", waiting: "waiting for the detector", unreachable: "processor not reachable" };
const ALARMS = {
  beam_current: "Beam current", no_signal: "No signal", missing_rows: "Missing rows",
  model_misfit: "Counts don't fit the model", backlog: "Backlog", write_failed: "Write failed",
  frame_failed: "Frame failed", refused: "Refused data",
};

const byId = (id) => document.getElementById(id);
const percent = (value) => `${(100 * value).toFixed(1)}%`;
const signed = (value) => (value < 0 ? "−" : "+") + percent(Math.abs(value));
const digits = (value, count) => (Math.abs(value) >= 10 ** count ? value.toFixed(0) : value.toPrecision(count));
const clock = (seconds) => new Date(1000 * seconds).toLocaleTimeString("en-GB");

function prefixed(value, unit) {
  const power = value > 0 ? Math.min(Math.max(Math.floor(Math.log10(value) / 3), -3), 4) : 0;
  return `${digits(value / 1000 ** power, 3)} ${["n", "µ", "m", "", "k", "M", "G", "T"][power + 3]}${unit}`;
}

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

// Only on a change, so that text can be selected and a screen reader does not repeat it.
function fill(id, children) {
  const target = byId(id);
  if (target.textContent !== children.map((child) => child.textContent).join("")) target.replaceChildren(...children);
}

function set(id, text, bad = false) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
  byId(id).classList.toggle("bad", bad);
}

function showReading({ view, status, stream }) {
  const beam = view?.beam;
  const inPicoamps = beam?.current_pa != null;
  const known = Boolean(beam?.measured && beam.signal);
  const alarmed = status?.alarms.some((alarm) => alarm.stream === stream && ["beam_current", "no_signal"].includes(alarm.kind));
  byId("now").className = !view?.live ? "old" : `${alarmed ? "alarmed" : ""} ${known ? "" : "doubtful"}`;
  set("reading-name", beam && !inPicoamps ? "Beam dose" : "Beam current");
  set("unit", known && view.live ? (inPicoamps ? "pA" : "a pixel") : "");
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
      (inPicoamps ? `, ${digits(beam.dose, 3)} particles a pixel` : "") +
      (reference ? `\n${signed(beam.dose / reference - 1)} from ${digits(reference * scale, 3)}` : ""));
  }
}

function showFrame(frame) {
  const beam = frame?.beam ?? {};
  const rows = [
    beam.mean_current_pa != null ? ["mean", beam.mean_current_pa, (v) => `${digits(v, 4)} pA`]
      : ["mean dose", beam.mean_dose, (v) => digits(v, 4)],
    ["spread", beam.variation, percent],
    beam.correlation_pixels * beam.mean_dose > beam.total_particles ? ["correlation time", 1, () => "over a frame"]
      : beam.correlation_time_s != null ? ["correlation time", beam.correlation_time_s, (v) => prefixed(v, "s")]
      : ["correlation time", beam.correlation_pixels, (v) => prefixed(v, "px")],
    ["drift", beam.drift, signed],
    ["particles delivered", beam.total_particles, (v) => prefixed(v, "")],
    ["per area", beam.particles_per_m2, (v) => `${(v / 1e4).toExponential(2)} /cm²`],
  ];
  set("frame-name", frame ? `Last frame: ${frame.frame}` : "Last frame");
  fill("frame", rows.flatMap(([name, value, format]) => [element("dt", name), element("dd", value == null ? "–" : format(value))]));
  fill("warnings", (frame?.warnings ?? []).map((text) => element("li", text)));
}

function showAlarms(status, reachable) {
  const title = (alarm) => (ALARMS[alarm.kind] ?? alarm.kind) + (alarm.stream == null ? "" : `: ${alarm.stream}`);
  const raised = reachable ? status.alarms.map((alarm) => element("li", element("b", title(alarm)), alarm.message)) : [];
  const quiet = element("li", reachable ? "None" : "Unknown");
  quiet.className = reachable ? "none" : "unknown";
  fill("alarms", raised.length ? raised : [quiet]);
  const log = [...(status?.recent_alarms ?? [])].reverse();
  fill("alarm-log", log.map((alarm) => element("li", `${clock(alarm.time)} ${alarm.state}, ${title(alarm)}`)));
  document.title = raised.length ? `(${raised.length}) alarm: pbmstream` : "pbmstream";
}

export function showPanels(state) {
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
  set("peak", view?.line ? `a line at ${digits(view.line, 3)} ${view.scan?.dwell_s ? "Hz" : "cycles a pixel"}` : "");
  showReading(state);
  showFrame(view?.frame);
  showAlarms(status, reachable);
}

export function showUnreachableMonitor() {
  document.body.dataset.state = "unreachable";
  set("state", "monitor not reachable");
  set("notice", "Monitor not reachable\nTrying again.");
  showReading({});
  showAlarms(null, false);
}
