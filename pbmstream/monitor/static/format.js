// Numbers and times in words, and elements. Everything is set as text, never as markup.
export const byId = (id) => document.getElementById(id);
export const percent = (value) => `${(100 * value).toFixed(1)}%`;
export const signed = (value) => (value < 0 ? "−" : "+") + percent(Math.abs(value));
export const digits = (value, count) => (Math.abs(value) >= 10 ** (count - 1) ? value.toFixed(0) : value.toPrecision(count));
export const clock = (seconds) => new Date(1000 * seconds).toLocaleTimeString("en-GB");
export const dateAndTime = (seconds) => new Date(1000 * seconds).toLocaleString("sv-SE");
export const short = (value) => (value && (value >= 1e4 || value < 1e-3) ? value.toExponential(2).replace("+", "") : digits(value, 3));

export function prefixed(value, unit) {
  const power = value > 0 ? Math.min(Math.max(Math.floor(Math.log10(value) / 3), -3), 4) : 0;
  return `${digits(value / 1000 ** power, 3)} ${["n", "µ", "m", "", "k", "M", "G", "T"][power + 3]}${unit}`.trim();
}

export function duration(seconds) {
  const [size, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([each]) => seconds >= 2 * each) ?? [1, "s"];
  return `${digits(seconds / size, 2)}\u00a0${unit}`;
}

export function element(tag, ...children) {
  const [name, ...classes] = tag.split(".");
  const made = document.createElement(name);
  made.classList.add(...classes);
  made.append(...children);
  return made;
}

export function button(text, action) {
  const made = element("button", text);
  made.type = "button";
  made.addEventListener("click", action);
  return made;
}

// Only on a change, so that text can be selected and a screen reader does not repeat it.
export function fill(id, children) {
  const target = byId(id);
  if (target.textContent !== children.map((child) => child.textContent).join("")) target.replaceChildren(...children);
}

export function set(id, text, bad = false) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
  byId(id).classList.toggle("bad", bad);
}

// Each fact is a name and its text, and may have a remark such as a range.
export function fillFacts(id, facts) {
  const value = (text, remark) => element("dd", text ?? "–", ...(remark ? [" ", element("small", remark)] : []));
  fill(id, facts.flatMap(([name, text, remark]) => [element("dt", name), value(text, remark)]));
}

export function totalFact(name, values, key, format) {
  const [value, low, high] = ["", "_low", "_high"].map((end) => values?.[key + end]);
  return [name, value == null ? null : format(value), high == null ? "" : `${format(low)} to ${format(high)}`];
}

export const doseFacts = (totals) => [
  totalFact("particles", totals, "total_particles", (value) => prefixed(value, "")),
  totalFact("pC", totals, "charge_pc", short),
  totalFact("per cm²", totals, "ions_per_cm2", short),
];

export function frameFacts(frame) {
  const beam = frame?.beam ?? {};
  const fact = (name, value, format, remark) => [name, value == null ? null : format(value), remark];
  const error = (value) => (value == null ? "" : `± ${digits(1.96 * value, 2)}`);
  const changes = beam.steady_within != null ? [["beam", `steady, within ${percent(beam.steady_within)}`]] : [
    fact("spread", beam.variation, percent),
    beam.correlation_pixels * beam.mean_dose > beam.total_particles ? ["correlation time", "over a frame"]
      : beam.correlation_time_s != null ? fact("correlation time", beam.correlation_time_s, (v) => prefixed(v, "s"))
      : fact("correlation time", beam.correlation_pixels, (v) => prefixed(v, "px")),
    fact("drift", beam.drift, signed),
  ];
  return [
    beam.mean_current_pa != null ? fact("mean", beam.mean_current_pa, (v) => `${digits(v, 4)} pA`, error(beam.mean_current_std_pa))
      : fact("mean dose", beam.mean_dose, (v) => digits(v, 4), error(beam.mean_dose_std)),
    ...changes,
    totalFact("particles", beam, "total_particles", (v) => prefixed(v, "")),
    totalFact("per cm²", beam, "particles_per_m2", (v) => short(v / 1e4)),
  ];
}

export function frameNote(frame) {
  const kind = frame?.beam_model?.description;
  return [kind && `The beam ${kind}.`, frame?.detector && `Detector: ${frame.detector.description}.`].filter(Boolean).join("\n");
}

// An image with its title, scale bar and colour bar, from cards.py.
export async function imageCard(card) {
  const bytes = Uint8Array.from(atob(card.png), (character) => character.charCodeAt(0));
  const bitmap = await createImageBitmap(new Blob([bytes], { type: "image/png" }));
  const canvas = Object.assign(element("canvas"), { width: bitmap.width, height: bitmap.height });
  canvas.getContext("2d").drawImage(bitmap, 0, 0);
  const [bar, colours] = [element("span", card.bar_label), element("div.colours")];
  bar.style.width = `${100 * card.bar_share}%`;
  colours.style.background = `linear-gradient(to right, ${card.colours.join()})`;
  const labels = element("p", ...[short(card.limits[0]), card.unit, short(card.limits[1])].map((text) => element("span", text)));
  const figure = element("figure", element("figcaption", card.title), element("div.picture", canvas, bar), colours, labels);
  figure.style.setProperty("--shape", bitmap.width / bitmap.height);
  return figure;
}
