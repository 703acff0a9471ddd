// Numbers and times in words, as in number_text.py, and elements. Everything is set as text, never as markup.
export const byId = (id) => document.getElementById(id);
export const percent = (value) => `${(100 * value).toFixed(1)}%`;
export const signed = (value) => (value < 0 ? "−" : "+") + percent(Math.abs(value));
export const digits = (value, count) => (!value || Math.abs(value.toPrecision(count)) >= 10 ** (count - 1) ? value.toFixed(0) : value.toPrecision(count));
export const clock = (seconds) => new Date(1000 * seconds).toLocaleTimeString("en-GB");
export const dateAndTime = (seconds) => new Date(1000 * seconds).toLocaleString("sv-SE");
export const short = (value, count = 3) => (value && (Math.abs(value) >= 1e4 || Math.abs(value) < 1e-3) ? value.toExponential(count - 1).replace("+", "") : digits(value, count));

export function prefixed(value, unit, count = 3) {
  const power = value > 0 ? Math.min(Math.max(Math.floor(Math.log10(value.toPrecision(count)) / 3), -3), 4) : 0;
  return `${digits(value / 1000 ** power, count)} ${["n", "µ", "m", "", "k", "M", "G", "T"][power + 3]}${unit}`.trim();
}

// The error has two digits, and the value ends where its error does.
export function withError(value, error) {
  if (!(error > 0)) return [digits(value, 4), ""];
  const places = 1 - Math.floor(Math.log10(+error.toPrecision(2)));
  const round = (each) => (places >= 0 ? each.toFixed(Math.min(places, 20)) : String(Math.round(each * 10 ** places) * 10 ** -places));
  return [round(value), `± ${round(error)}`];
}

export function duration(seconds) {
  const [size, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([each]) => seconds >= 2 * each) ?? [];
  return (size ? `${digits(seconds / size, 2)} ${unit}` : prefixed(seconds, "s", 2)).replace(" ", "\u00a0");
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
  const power = (each) => Math.floor(Math.log10(each.toPrecision(3)));
  const count = value > 0 && high > low ? Math.min(Math.max(power(value) - power(high - low) + 2, 3), 5) : 3;
  return [name, value == null ? null : format(value, count), high == null ? "" : `${format(low, count)} to ${format(high, count)}`];
}

export const doseFacts = (totals) => [
  totalFact("particles", totals, "total_particles", (value, count) => prefixed(value, "", count)),
  totalFact("pC", totals, "charge_pc", short),
  totalFact("per cm²", totals, "ions_per_cm2", short),
];

export function frameFacts(frame) {
  const beam = frame?.beam ?? {};
  const fact = (name, value, format, remark) => [name, value == null ? null : format(value), remark];
  const measured = (name, value, std, unit) => {
    const [text, error] = value == null ? [] : withError(value, 1.96 * std);
    return [name, text && text + unit, error];
  };
  const changes = beam.steady_within != null ? [["beam", `steady, within ${percent(beam.steady_within)}`]] : [
    fact("spread", beam.variation, percent),
    beam.correlation_pixels * beam.mean_dose > beam.total_particles ? ["correlation time", "over a frame"]
      : beam.correlation_time_s != null ? fact("correlation time", beam.correlation_time_s, (v) => prefixed(v, "s"))
      : fact("correlation time", beam.correlation_pixels, (v) => prefixed(v, "px")),
    fact("drift", beam.drift, signed),
  ];
  return [
    beam.mean_current_pa != null ? measured("mean", beam.mean_current_pa, beam.mean_current_std_pa, " pA")
      : measured("mean dose", beam.mean_dose, beam.mean_dose_std, ""),
    ...changes,
    totalFact("particles", beam, "total_particles", (v, count) => prefixed(v, "", count)),
    totalFact("per cm²", beam, "particles_per_m2", (v, count) => short(v / 1e4, count)),
  ];
}

export function frameNote(frame) {
  const kind = frame?.beam_model?.description;
  return [kind && `The beam ${kind}.`, frame?.detector && `Detector: ${frame.detector.description}.`].filter(Boolean).join("\n");
}
