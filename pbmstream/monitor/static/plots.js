// Fills the Bokeh plots that plots.py lays out.
import { byId, dateAndTime, digits, duration, prefixed, withError } from "./format.js";
import { showAtPointer } from "./pointer.js";

const LEAST_MARGIN = 0.02; // of the beam, so that a steady one looks steady
const USUAL_TEXT_PX = 14;
const WIDE_BAND = 3; // times the usual error
const LEAST_DRAG_PX = 8;
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
const nearest = (points, distance) => points.reduce((best, each) => (distance(each) < distance(best) ? each : best), points[0]);

// What the logbook has from before the monitor was listening, in seconds from now.
function runsBefore({ runs, until, received }, firstHeard) {
  const now = until + (performance.now() - received) / 1000;
  const cut = (run) => {
    const kept = run.time.filter((time) => time - now < firstHeard).length;
    const columns = Object.fromEntries(Object.entries(run).map(([name, values]) => [name, values.slice(0, kept)]));
    return { ...columns, time: columns.time.map((time) => time - now) };
  };
  return runs.map(cut).filter((run) => run.time.length);
}

// What the value axis must show. A stream's first rows have a band so wide that it would squash
// the rest, so such a point counts only as far as it surely departs from the others.
function extent(points) {
  const [usual, level] = [median(points.map(({ error }) => error)), median(points.map(({ mean }) => mean))];
  return points.flatMap(({ mean, error, lowest, highest }) => {
    const [low, high] = [mean - 1.96 * error, mean + 1.96 * error];
    return error > WIDE_BAND * usual ? [Math.min(Math.max(level, low), high)] : [low, high, lowest, highest];
  });
}

export class Plots {
  static async embed(items) {
    await Promise.all(items.map((item) => Bokeh.embed.embed_item(item)));
    return new Plots();
  }

  constructor() {
    this.parts = new Map();
    this.points = { beam: [], history: [], trace: [], spectrum: [] };
    for (const name of Object.keys(this.points)) showAtPointer(byId(name), (event) => this.describe(name, event));
    this.textSizes = Bokeh.documents.flatMap((each) => [...each.all_models]).flatMap((model) =>
      Object.keys(model.properties).filter((name) => name.endsWith("text_font_size") && typeof model[name] === "string")
        .map((name) => [model, name, parseFloat(model[name])]));
    this.textScale = 1;
    addEventListener("resize", () => this.scaleText());
    this.scaleText();
  }

  // The plots' text grows with the page's. Bokeh measures only sizes in px rightly.
  scaleText() {
    const scale = parseFloat(getComputedStyle(document.documentElement).fontSize) / USUAL_TEXT_PX;
    if (scale === this.textScale) return;
    this.textScale = scale;
    for (const [model, name, size] of this.textSizes) model[name] = `${Math.round(size * scale)}px`;
  }

  part(name) {
    if (!this.parts.has(name)) {
      this.parts.set(name, Bokeh.documents.map((each) => each.get_model_by_name(name)).find(Boolean));
    }
    return this.parts.get(name);
  }

  // A plot's own scale along the page, and the box that its axes enclose.
  placing(name) {
    const view = Bokeh.index.get_one(this.part(name));
    const [{ left, top }, { x_scale: scale, bbox }] = [view.el.getBoundingClientRect(), view.frame];
    return {
      toPage: (x) => left + scale.compute(x),
      share: ({ clientX }) => Math.min(Math.max((clientX - left - bbox.left) / bbox.width, 0), 1),
      holds: ({ clientX, clientY }) => bbox.contains(clientX - left, clientY - top),
    };
  }

  describe(name, event) {
    const { toPage, holds } = this.placing(name);
    return holds(event) ? nearest(this.points[name], ({ x }) => Math.abs(toPage(x) - event.clientX))?.words() : null;
  }

  // Calls `chosen` with the shares of the history's width between which the pointer was dragged.
  onHistoryDrag(chosen) {
    const [target, marked] = [byId("history"), this.part("history-marked")];
    let first = null;
    const shares = (event) => [first, event].map(this.placing("history").share).sort((a, b) => a - b);
    target.addEventListener("pointerdown", (event) => {
      first = event.button === 0 && this.placing("history").holds(event) ? event : null;
      if (first) target.setPointerCapture(event.pointerId);
    });
    target.addEventListener("pointermove", (event) => {
      if (!first) return;
      const { start, end } = this.part("history").x_range;
      const [left, right] = shares(event).map((share) => start + share * (end - start));
      marked.setv({ left, right, visible: true });
    });
    target.addEventListener("pointerup", (event) => {
      if (first && Math.abs(event.clientX - first.clientX) >= LEAST_DRAG_PX) chosen(...shares(event));
    });
    target.addEventListener("lostpointercapture", () => ([first, marked.visible] = [null, false]));
  }

  show(state, seconds, logged) {
    this.showBeam(state, seconds, logged);
    this.showSpectrum(state.view);
  }

  // `place` turns a run's time into the axis's unit, and `when` into words. `limits` is the tolerance band.
  drawBeam(name, runs, place, when, inPicoamps, limits = []) {
    const outline = (upper, lower) => [...upper, ...[...lower].reverse()];
    const offset = (run, sign) => run.mean.map((mean, i) => mean + sign * 1.96 * run.error[i]);
    const time = runs.map((run) => run.time.map(place));
    const band = runs.map((run) => outline(offset(run, 1), offset(run, -1)));
    const range = runs.map((run) => outline(run.highest, run.lowest));
    this.part(`${name}-runs`).data = { time, band, range, mean: runs.map((run) => run.mean), around: time.map((t) => outline(t, t)) };
    const lone = runs.filter((run) => run.time.length === 1);
    const column = (key) => lone.map((run) => run[key][0]);
    this.part(`${name}-points`).data = { time: column("time").map(place), mean: column("mean"), lowest: column("lowest"), highest: column("highest") };

    this.part(`${name}-tolerance`).setv(limits.length ? { bottom: limits[0], top: limits[1], visible: true } : { visible: false });
    this.points[name] = runs.flatMap((run) => run.time.map((at, i) => ({
      x: place(at), mean: run.mean[i], error: run.error[i], lowest: run.lowest[i], highest: run.highest[i],
      words: () => `${withError(run.mean[i], 1.96 * run.error[i]).join(" ")} ${inPicoamps ? "pA" : "particles per pixel"}\n${when(at)}`,
    })));
    const shown = [...limits, ...extent(this.points[name])];
    const [low, high] = shown.length ? [Math.max(Math.min(...shown), 0), Math.max(...shown)] : [0, 1];
    const margin = Math.max(0.1 * (high - low), LEAST_MARGIN * high) || 0.1;
    this.part(name).y_range.setv({ start: Math.max(low - margin, 0), end: high + margin });
    this.part(`${name}-value`).axis_label = inPicoamps ? "current (pA)" : "particles per pixel";
  }

  showBeam({ view, status }, seconds, logged) {
    const [step, unit] = seconds > 3600 ? [3600, "hours"] : seconds > 60 ? [60, "minutes"] : [1, "seconds"];
    const picoamps = view?.scan?.picoamps_per_dose;
    const inPicoamps = view?.scan ? Boolean(picoamps) : logged?.about ? logged.in_pa : true;
    const reference = view?.beam?.reference_dose * (picoamps ?? 1);
    const limits = reference && status?.tolerance ? [-1, 1].map((sign) => reference * (1 + sign * status.tolerance)) : [];
    const heard = view?.history ?? [];
    const earlier = logged?.in_pa === inPicoamps ? runsBefore(logged, heard[0]?.time[0] ?? 0) : [];
    this.drawBeam("beam", [...earlier, ...heard], (time) => time / step, (time) => `${duration(Math.abs(time))} ago`, inPicoamps, limits);
    this.part("beam").x_range.start = -seconds / step;
    this.part("beam-time").axis_label = `${unit} from now`;
  }

  showHistory({ runs, in_pa: inPicoamps, from, until, episodes }) {
    // Bokeh's dates are in UTC.
    const local = (seconds) => 1000 * seconds - 60000 * new Date(1000 * seconds).getTimezoneOffset();
    this.drawBeam("history", runs, local, dateAndTime, inPicoamps);
    this.part("history").x_range.setv({ start: local(from), end: local(until) });
    this.part("history-alarms").data = {
      start: episodes.map((episode) => local(Math.max(episode.started, from))),
      end: episodes.map((episode) => local(Math.min(episode.last_seen, until))),
    };
  }

  showTrace({ runs, scan }) {
    const when = (time) => `${prefixed(time, scan.dwell_s ? "s" : "px")} into the frame`;
    this.drawBeam("trace", runs, (time) => time, when, Boolean(scan.dwell_s));
    this.part("trace").x_range.setv({ start: 0, end: scan.rows * (scan.cols + scan.flyback_pixels) * (scan.dwell_s ?? 1) });
    this.part("trace-time").axis_label = `${scan.dwell_s ? "seconds" : "pixels"} into the frame`;
  }

  showSpectrum(view) {
    const { frequency, amplitude } = view?.spectrum ?? { frequency: [], amplitude: [] };
    this.part("spectrum-line").data = { frequency, amplitude };
    const inHertz = !view || view.scan?.dwell_s;
    this.part("spectrum-frequency").axis_label = inHertz ? "frequency (Hz)" : "cycles per pixel";
    this.points.spectrum = frequency.map((x, i) => ({ x, words: () => `${digits(amplitude[i], 2)}%\nat ${digits(x, 3)} ${inHertz ? "Hz" : "cycles per pixel"}` }));
    if (frequency.length < 2) return;
    const top = 2 * Math.max(...amplitude, 0.5);
    this.part("spectrum").x_range.setv({ start: frequency[0], end: frequency.at(-1) });
    this.part("spectrum").y_range.setv({ start: top / 1e4, end: top });
  }
}
