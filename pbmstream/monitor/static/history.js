// The History view: the beam over a span of time, the alarms in it, and the stream's dose.
import { askArchive, choose, chosen, toHex } from "./address.js";
import { button, byId, dateAndTime, doseFacts, duration, element, fill, fillFacts, set } from "./format.js";
import { Images, unpack } from "./images.js";

const SPANS = Array.from(byId("span").options, (option) => Number(option.value)).filter(Boolean);
const dragged = new Option(); // for a span that is not on the list
const doseMap = new Images("dose-map");
let shown = null; // the span on the screen
let mapIdentity = null;

export function historyQuery() {
  const [span, around] = [chosen().span, chosen().around].map((text) => Math.abs(Number(text)) || 0);
  return { span, until: span && around ? around + span / 2 : null };
}

const spanFor = (seconds) => SPANS.find((each) => each >= seconds) ?? SPANS.at(-1);

export function setUpHistory(plots) {
  byId("span").append(dragged);
  plots.onHistoryDrag((...shares) => {
    if (!shown) return;
    const [from, until] = shares.map((share) => shown.from + share * (shown.until - shown.from));
    choose({ span: Math.ceil(until - from), around: ((from + until) / 2).toFixed(2) });
  });
  byId("history").addEventListener("dblclick", () => choose({ span: null, around: null }));
  const move = (direction) => () => {
    const span = historyQuery().span || spanFor(shown.until - shown.from);
    choose({ span, around: Math.round((shown.from + shown.until + direction * span) / 2) });
  };
  byId("span").addEventListener("change", ({ target }) => choose({ span: Number(target.value) || null }));
  byId("around").addEventListener("change", ({ target }) => {
    choose({ span: historyQuery().span || 600, around: target.value ? new Date(target.value) / 1000 : null });
  });
  byId("earlier").addEventListener("click", move(-1));
  byId("later").addEventListener("click", move(1));
  byId("to-now").addEventListener("click", () => choose({ span: historyQuery().span || 600, around: null }));
  byId("frames-here").addEventListener("click", () => openFrame(shown.stream, null, (shown.from + shown.until) / 2));
}

function openFrame(stream, frame, near) {
  if (stream != null) choose({ view: "results", stream: toHex(stream), frame, near, result: null, offset: null });
}

function episodeItem(episode, raised) {
  const { kind, stream, started, last_seen: lastSeen, first_frame: frame } = episode;
  const current = raised.find((each) => each.kind === kind && each.stream === stream && each.started === started);
  const { extent, message } = current ?? episode;
  const zoom = () => choose({ span: spanFor(2 * (lastSeen - started)), around: Math.round((started + lastSeen) / 2) });
  return element(
    current ? "li.raised" : "li",
    element("b", episode.title + (stream == null ? " (processor)" : "")),
    element("p", `${dateAndTime(started)}, ${extent}`),
    element("p.note", message),
    element("p.note", episode.action),
    button("Zoom in", zoom),
    ...(frame == null ? [] : [button(`Open frame ${frame}`, () => openFrame(stream, frame, started))]),
  );
}

function showControls() {
  const { span, until } = historyQuery();
  Object.assign(dragged, { value: span, text: duration(span), hidden: !span || SPANS.includes(span) });
  byId("span").value = span;
  if (document.activeElement !== byId("around")) byId("around").value = until ? dateAndTime(until - span / 2).replace(" ", "T") : "";
}

export async function showHistory(plots, logged, raised) {
  showControls();
  const { problem, about, stream, unread } = logged;
  set("history-notice", problem ?? (unread ? `Reading ${unread} older results…` : about ? "" : "This stream has no results yet."));
  if (problem) return;
  shown = logged;
  set("history-name", stream == null ? "Beam" : `Beam: ${stream}`);
  set("history-span", `${dateAndTime(logged.from)} to ${dateAndTime(logged.until)}${logged.runs.length ? "" : ": no beam was measured"}`);
  plots.showHistory(logged);
  const [listed, count] = [logged.episodes.length, logged.episode_count];
  set("episodes-name", `Alarms in this span: ${count || "none"}${count > listed ? `, the latest ${listed} shown` : ""}`);
  fill("episodes", logged.episodes.map((episode) => episodeItem(episode, raised)));
  fillFacts("totals", doseFacts(logged.totals));
  set("totals-note", about ? `${about.frames} frames, ${dateAndTime(about.first_s)} to ${dateAndTime(about.last_s)}.` +
    (about.detector ? `\nDetector: ${about.detector}.` : "") : "");
  const identity = JSON.stringify([stream, about?.frames, logged.totals]);
  if (identity !== mapIdentity) {
    const { card, problem: failed } = await askArchive("dose-map", { stream: toHex(stream ?? "") });
    const isMap = card?.shape.some((side) => side > 1); // a stream with no scan has one value
    doseMap.show(isMap ? [unpack(card)] : []);
    byId("dose-map-controls").hidden = !isMap;
    mapIdentity = failed ? null : identity;
  }
}
