// Fills the Bokeh plots that plots.py lays out.
const LAYERS = ["conventional", "corrected", "dose"];
const { Float32NDArray } = Bokeh.require("core/util/ndarray");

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

  show({ view, status }, seconds, changes) {
    if (view?.picture) this.showPicture(view, changes);
    this.showBeam(view, status?.tolerance, seconds);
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
    const assumed = beam?.reference_dose ?? frame?.beam.mean_dose ?? beam?.dose ?? 1;
    const unit = beam && beam.dose == null ? "counts a pixel" : "yield η";
    this.part("conventional").title.text = "Conventional";
    this.part("corrected").title.text = `Corrected: frame ${Math.max(picture.live_frame, picture.refined_frame)}, ${stage}${binned}`;
    this.part("dose").title.text = picture.refined_frame < 0 ? "Dose: after the first frame" : `Dose: frame ${picture.refined_frame}`;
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
      const image = new Float32NDArray(index ? layer : layer.map((total) => total / assumed), [rows, cols]);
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

  showBeam(view, tolerance, seconds) {
    const [step, unit] = seconds > 3600 ? [3600, "hours"] : seconds > 60 ? [60, "minutes"] : [1, "seconds"];
    const runs = view?.history ?? [];
    const outline = (upper, lower) => [...upper, ...[...lower].reverse()];
    const offset = (run, sign) => run.mean.map((mean, i) => mean + sign * 1.96 * run.error[i]);
    const time = runs.map((run) => run.time.map((t) => t / step));
    const band = runs.map((run) => outline(offset(run, 1), offset(run, -1)));
    const range = runs.map((run) => outline(run.highest, run.lowest));
    this.part("beam-runs").data = { time, band, range, mean: runs.map((run) => run.mean), around: time.map((t) => outline(t, t)) };

    const picoamps = view?.scan?.picoamps_per_dose;
    const reference = view?.beam?.reference_dose * (picoamps ?? 1);
    const limits = reference && tolerance ? [reference * (1 - tolerance), reference * (1 + tolerance)] : [];
    this.part("tolerance").setv(limits.length ? { bottom: limits[0], top: limits[1], visible: true } : { visible: false });
    const shown = [...limits, ...band.flat(), ...range.flat()];
    const [low, high] = shown.length ? [Math.max(Math.min(...shown), 0), Math.max(...shown)] : [0, 1];
    const margin = 0.1 * (high - low) || 0.1;
    this.part("beam").y_range.setv({ start: Math.max(low - margin, 0), end: high + margin });
    this.part("beam").x_range.start = -seconds / step;
    this.part("beam-time").axis_label = `${unit} from now`;
    this.part("beam-value").axis_label = picoamps || !view ? "current (pA)" : "particles a pixel";
  }

  showSpectrum(view) {
    const { frequency, amplitude } = view?.spectrum ?? { frequency: [], amplitude: [] };
    this.part("spectrum-line").data = { frequency, amplitude };
    this.part("spectrum-frequency").axis_label = !view || view.scan?.dwell_s ? "frequency (Hz)" : "cycles a pixel";
    if (frequency.length < 2) return;
    const top = 2 * Math.max(...amplitude, 0.5);
    this.part("spectrum").x_range.setv({ start: frequency[0], end: frequency.at(-1) });
    this.part("spectrum").y_range.setv({ start: top / 1e4, end: top });
  }
}
