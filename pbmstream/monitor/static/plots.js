// Fills the Bokeh plots that plots.py lays out.
const LAYERS = ["conventional", "corrected", "dose"];
const { Float32NDArray } = Bokeh.require("core/util/ndarray");

const LEAST_MARGIN = 0.02; // of the beam, so that a steady one looks steady
const USUAL_TEXT_PX = 14;
const NARROW = matchMedia("(max-width: 640px)"); // as in page.css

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

export class Plots {
  static async embed(items) {
    await Promise.all(items.map((item) => Bokeh.embed.embed_item(item)));
    return new Plots();
  }

  constructor() {
    this.parts = new Map();
    this.identity = null;
    this.part("corrected").properties.inner_width.change.connect(() => this.fit());
    this.part("corrected").properties.inner_height.change.connect(() => this.fit());
    NARROW.addEventListener("change", () => this.arrange());
    if (NARROW.matches) this.arrange();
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

  // The images stand side by side, or on a phone one above the other.
  arrange() {
    this.part("images").children = LAYERS.map((name, i) => (NARROW.matches ? [this.part(name), i, 0] : [this.part(name), 0, i]));
  }

  part(name) {
    if (!this.parts.has(name)) {
      this.parts.set(name, Bokeh.documents.map((each) => each.get_model_by_name(name)).find(Boolean));
    }
    return this.parts.get(name);
  }

  // Returns the version that the page holds of the state's picture.
  preparePicture({ view, started }) {
    const picture = view?.picture;
    const identity = picture ? `${started} ${picture.born}` : null;
    if (identity !== this.identity) {
      this.identity = identity;
      this.version = 0;
      const size = picture ? picture.shape[0] * picture.shape[1] : 0;
      this.layers = LAYERS.map(() => new Float32Array(size).fill(NaN));
    }
    return this.version;
  }

  show(state, seconds, changes, logged) {
    const { view } = state;
    if (view?.picture) this.showPicture(view, changes);
    this.showBeam(state, seconds, logged);
    this.showSpectrum(view);
  }

  showPicture({ picture, scan, beam, frame }, changes) {
    const pixel = scan.pixel_size_m ?? 1;
    const extent = [scan.cols * pixel, scan.rows * pixel];
    if (String(extent) !== String(this.extent)) {
      this.extent = extent;
      this.part("scale-m").visible = pixel !== 1;
      this.part("scale-px").visible = pixel === 1;
      this.fit();
    }
    const binned = picture.binning > 1 ? `, binned ${picture.binning}×` : "";
    const stage = picture.refined_frame >= picture.live_frame ? "refined" : "live";
    const steady = frame?.beam.steady_within ? `, steady within ${(100 * frame.beam.steady_within).toFixed(1)}%` : "";
    let unit = beam && beam.dose == null ? "counts per pixel" : "yield η";
    if (scan.conversion?.boxes) unit = beam?.measured ? "yield η, noise-equivalent" : "signal";
    this.part("conventional").title.text = "Conventional";
    this.part("corrected").title.text = `Corrected: frame ${Math.max(picture.live_frame, picture.refined_frame)}, ${stage}${binned}`;
    this.part("dose").title.text = picture.refined_frame < 0 ? "Dose: after the first frame" : `Dose: frame ${picture.refined_frame}${steady}`;
    this.part("conventional-bar").title = this.part("corrected-bar").title = unit;
    if (!changes?.byteLength) return;

    const [rows, cols] = picture.shape;
    const count = new Int32Array(changes, 0, 1)[0];
    const lines = new Int32Array(changes, 4, count);
    const values = new Float32Array(changes, 4 * (1 + count));
    this.version = picture.version;
    this.part("yield-scale").setv({ low: picture.eta_limits[0], high: picture.eta_limits[1] });
    this.part("dose-scale").setv({ low: picture.dose_limits[0], high: picture.dose_limits[1] });
    this.layers.forEach((layer, index) => {
      lines.forEach((line, i) => {
        const start = (index * count + i) * cols;
        layer.set(values.subarray(start, start + cols), line * cols);
      });
      const image = new Float32NDArray(index ? layer : layer.map((total) => total / picture.conventional_dose), [rows, cols]);
      const side = picture.binning * pixel;
      this.part(`${LAYERS[index]}-image`).data = { image: [image], width: [cols * side], height: [rows * side] };
    });
  }

  // Shows the whole frame, with square pixels.
  fit() {
    const plot = this.part("corrected");
    const [across, down] = ["inner_width", "inner_height"].map((name) => (plot.properties[name].is_unset ? 0 : plot[name]));
    if (!this.extent || !across || !down) return;
    const [width, height] = this.extent;
    const scale = Math.max(width / across, height / down);
    this.part("x").setv({ start: (width - scale * across) / 2, end: (width + scale * across) / 2 });
    this.part("y").setv({ start: (height + scale * down) / 2, end: (height - scale * down) / 2 });
  }

  // `place` turns a run's time into the axis's unit, and `limits` is the tolerance band.
  drawBeam(name, runs, place, inPicoamps, limits = []) {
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
    const shown = [...limits, ...band.flat(), ...range.flat()];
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
    this.drawBeam("beam", [...earlier, ...heard], (time) => time / step, inPicoamps, limits);
    this.part("beam").x_range.start = -seconds / step;
    this.part("beam-time").axis_label = `${unit} from now`;
  }

  showHistory({ runs, in_pa: inPicoamps, from, until, episodes }) {
    // Bokeh's dates are in UTC.
    const local = (seconds) => 1000 * seconds - 60000 * new Date(1000 * seconds).getTimezoneOffset();
    this.drawBeam("history", runs, local, inPicoamps);
    this.part("history").x_range.setv({ start: local(from), end: local(until) });
    this.part("history-alarms").data = {
      start: episodes.map((episode) => local(Math.max(episode.started, from))),
      end: episodes.map((episode) => local(Math.min(episode.last_seen, until))),
    };
  }

  showTrace({ runs, scan }) {
    this.drawBeam("trace", runs, (time) => time, Boolean(scan.dwell_s));
    this.part("trace").x_range.setv({ start: 0, end: scan.rows * (scan.cols + scan.flyback_pixels) * (scan.dwell_s ?? 1) });
    this.part("trace-time").axis_label = `${scan.dwell_s ? "seconds" : "pixels"} into the frame`;
  }

  showSpectrum(view) {
    const { frequency, amplitude } = view?.spectrum ?? { frequency: [], amplitude: [] };
    this.part("spectrum-line").data = { frequency, amplitude };
    this.part("spectrum-frequency").axis_label = !view || view.scan?.dwell_s ? "frequency (Hz)" : "cycles per pixel";
    if (frequency.length < 2) return;
    const top = 2 * Math.max(...amplitude, 0.5);
    this.part("spectrum").x_range.setv({ start: frequency[0], end: frequency.at(-1) });
    this.part("spectrum").y_range.setv({ start: top / 1e4, end: top });
  }
}
