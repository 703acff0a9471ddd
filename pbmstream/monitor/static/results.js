// The Results view: a stream's results, and one of them with its images, beam and downloads.
import { askArchive, choose, chosen, route, toHex } from "./address.js";
import { button, byId, dateAndTime, digits, element, fill, fillFacts, frameFacts, frameNote, set } from "./format.js";
import { Images, unpack } from "./images.js";

const PAGE = 12; // as in archive.py
const DOWNLOADS = {
  h5: "Result (HDF5)", tiff: "TIFF", "ome-tiff": "OME-TIFF", hspy: "HyperSpy", csv: "Beam (CSV)", png: "Overview (PNG)",
  figure: "Figure (PNG)", svg: "Figure (SVG)", pdf: "Figure (PDF)",
};
const images = new Images("cards");
let page = { stream: null, offset: 0 };
let [listIdentity, shownIdentity] = [null, null];

const whole = (text) => (/^\d+$/.test(text ?? "") ? Number(text) : null);
const pick = (changes) => choose({ stream: toHex(page.stream ?? ""), frame: null, near: null, ...changes });

export function setUpResults() {
  byId("newer").addEventListener("click", () => pick({ offset: Math.max(page.offset - PAGE, 0), result: page.selected }));
  byId("older").addEventListener("click", () => pick({ offset: page.offset + PAGE, result: page.selected }));
  byId("find-frame").addEventListener("change", ({ target }) => pick({ frame: whole(target.value), result: null }));
  byId("denoised").addEventListener("change", ({ target }) => choose({ denoised: target.checked ? 1 : null }));
}

function resultItem(result) {
  const beam = result.mean_current_pa != null ? `${digits(result.mean_current_pa, 3)} pA`
    : result.mean_dose != null ? `dose ${digits(result.mean_dose, 3)}` : "not measured";
  const remarks = [result.integrated ? `${result.frames} integrated` : !result.counted && "superseded", result.warnings];
  const made = button("", () => pick({ result: result.id, offset: page.offset }));
  made.append(
    element("b", `Frame ${result.frame}`),
    element("span", `${result.started ? "" : "about "}${dateAndTime(result.start_s)}`),
    element("span", beam),
    ...remarks.filter(Boolean).map((text) => element("small", text)),
  );
  made.dataset.id = result.id;
  return element("li", made);
}

export async function showResults(plots, { problem, stream }) {
  const wanted = chosen();
  const query = { stream: toHex(stream ?? ""), offset: whole(wanted.offset), frame: whole(wanted.frame), near: Number(wanted.near) || null };
  const listed = problem ? { problem } : await askArchive("results", query);
  if (listed.problem) return set("results-notice", listed.problem);
  const { results, offset, total, found } = listed;
  const sought = query.frame != null || query.near != null;
  const selected = sought ? found : whole(wanted.result) ?? results[0]?.id ?? null;
  page = { stream, offset, selected };
  set("results-name", total ? `${stream}: ${offset + 1} to ${offset + results.length} of ${total}` : "Results");
  if (JSON.stringify(results) !== listIdentity) byId("results").replaceChildren(...results.map(resultItem));
  listIdentity = JSON.stringify(results);
  for (const each of byId("results").querySelectorAll("button")) each.setAttribute("aria-pressed", Number(each.dataset.id) === selected);
  byId("newer").disabled = offset === 0;
  byId("older").disabled = offset + PAGE >= total;
  byId("denoised").checked = Boolean(wanted.denoised);
  if (selected != null) return showResult(plots, selected, Boolean(wanted.denoised));
  showNothing(total ? `There is no result of frame ${query.frame}.` : "This stream has no results yet.");
}

function showNothing(why) {
  set("results-notice", why);
  byId("result").hidden = true;
  shownIdentity = null;
}

async function showResult(plots, id, denoised) {
  const identity = JSON.stringify([page.stream, id, denoised]);
  if (identity === shownIdentity) return set("results-notice", "");
  if (denoised) set("results-notice", "Denoising…");
  const result = await askArchive("result", { id, denoised: denoised ? 1 : null });
  if (result.problem) return showNothing(result.problem);
  images.show(result.scan.no_scan ? [] : result.cards.map(unpack));
  byId("cards-controls").hidden = byId("denoised").parentElement.hidden = Boolean(result.scan.no_scan);
  set("results-notice", "");
  byId("result").hidden = false;
  set("result-name", `Frame ${result.frame} of ${result.stream}${result.integrated ? `, ${result.frames} integrated` : ""}`);
  const [started, ended] = [result.started, result.ended].map((time) => time && dateAndTime(Date.parse(time) / 1000));
  fillFacts("result-facts", [["started", started || "unknown"], ["ended", ended || "unknown"], ...frameFacts(result)]);
  set("result-note", [frameNote(result), `File: ${result.file}${result.source && `, from ${result.source}`}`].join("\n"));
  fill("result-warnings", result.warnings.map((text) => element("li", text)));
  byId("downloads").replaceChildren(...result.formats.map((format) => {
    const layer = denoised && !["h5", "csv"].includes(format) ? "denoised" : null;
    return Object.assign(element("a", DOWNLOADS[format] ?? format), { href: route("export", { id, format, layer }), download: "" });
  }));
  plots.showTrace(result);
  shownIdentity = identity;
}
