// The live images, kept up to date from the rows that have changed.
import { percent } from "./format.js";
import { Images } from "./images.js";

const LAYERS = 3; // conventional, corrected and dose

export class LivePicture {
  images = new Images("images");
  identity = null;

  // Returns the version that the page holds of the state's picture.
  prepare({ view, started }) {
    const picture = view?.picture;
    const identity = picture ? `${started} ${picture.born}` : null;
    if (identity !== this.identity) {
      this.identity = identity;
      this.version = 0;
      const size = picture ? picture.shape[0] * picture.shape[1] : 0;
      this.layers = Array.from({ length: LAYERS }, () => new Float32Array(size).fill(NaN));
    }
    return this.version;
  }

  show({ picture, scan, beam, frame }, changes) {
    if (changes?.byteLength) this.update(picture, changes);
    const binned = picture.binning > 1 ? `, binned ${picture.binning}×` : "";
    const stage = picture.refined_frame >= picture.live_frame ? "refined" : "live";
    const steady = frame?.beam.steady_within ? `, steady within ${percent(frame.beam.steady_within)}` : "";
    const titles = [
      "Conventional",
      `Corrected: frame ${Math.max(picture.live_frame, picture.refined_frame)}, ${stage}${binned}`,
      picture.refined_frame < 0 ? "Dose: after the first frame" : `Dose: frame ${picture.refined_frame}${steady}`,
    ];
    let unit = beam && beam.dose == null ? "counts per pixel" : "yield η";
    if (scan.conversion?.boxes) unit = beam?.measured ? "yield η, noise-equivalent" : "signal";
    const drawn = [this.identity, this.version, unit, ...titles].join();
    if (drawn === this.drawn) return;
    this.drawn = drawn;
    const frameFacts = { shape: picture.shape, binning: picture.binning, pixel_size_m: scan.pixel_size_m };
    const yields = { ...frameFacts, unit, colours: picture.colours.gray, limits: picture.eta_limits };
    const doses = { ...frameFacts, unit: "particles per pixel", colours: picture.colours.viridis, limits: picture.dose_limits };
    const [totals, corrected, dose] = this.layers;
    this.images.show([
      { ...yields, title: titles[0], values: totals.map((total) => total / picture.conventional_dose) },
      { ...yields, title: titles[1], values: corrected },
      { ...doses, title: titles[2], values: dose },
    ]);
  }

  update({ shape: [, cols], version }, changes) {
    const count = new Int32Array(changes, 0, 1)[0];
    const lines = new Int32Array(changes, 4, count);
    const values = new Float32Array(changes, 4 * (1 + count));
    this.version = version;
    this.layers.forEach((layer, index) => {
      lines.forEach((line, i) => {
        const start = (index * count + i) * cols;
        layer.set(values.subarray(start, start + cols), line * cols);
      });
    });
  }
}
