// Asks the monitor for its state a few times a second, and for its logbook every other second.
import { ask, askArchive, choose, chosen, fromHex, toHex } from "./address.js";
import { byId } from "./format.js";
import { historyQuery, setUpHistory, showHistory } from "./history.js";
import { showPanels, showUnreachableMonitor } from "./panels.js";
import { LivePicture } from "./picture.js";
import { Plots } from "./plots.js";
import { refreshPointer } from "./pointer.js";
import { setUpResults, showResults } from "./results.js";
import { setUpTheme } from "./theme.js";

const LIVE_PAUSE_MS = 200;
const ARCHIVE_PAUSE_MS = 2000;
const VIEWS = ["live", "history", "results"];

const livePicture = new LivePicture();
let live = null; // the latest answers
let logged = null;
let wakeArchive = () => {};

const view = () => (VIEWS.includes(chosen().view) ? chosen().view : "live");
const chosenStream = () => (chosen().stream ? fromHex(chosen().stream) : null);
const windowSeconds = () => Number(byId("window").value);

function offerStreams() {
  const select = byId("stream");
  const names = [...new Set([...(live?.streams ?? []), ...(logged?.streams ?? []), chosenStream() ?? []].flat())];
  const values = ["", ...names.map(toHex)];
  if (values.join() !== Array.from(select.options, (option) => option.value).join() || !select.length) {
    select.replaceChildren(...["(whichever is live)", ...names].map((name, i) => new Option(name, values[i])));
  }
  if (select.value !== (chosen().stream ?? "")) select.value = chosen().stream ?? "";
}

async function refreshLive(plots) {
  const [wanted, seconds] = [chosenStream(), windowSeconds()];
  let state, changes;
  try {
    state = await (await ask("state", { window: seconds, stream: wanted && toHex(wanted) })).json();
    // A stream that is only in the logbook must not borrow another's reading.
    if (state.stream !== (wanted ?? state.stream)) Object.assign(state, { stream: wanted, view: null });
    const picture = state.view?.picture;
    const since = livePicture.prepare(state);
    if (picture && since < picture.version && view() === "live") {
      changes = await (await ask("picture", { stream: toHex(state.stream), born: picture.born, since })).arrayBuffer();
    }
  } catch {
    showUnreachableMonitor();
    return;
  }
  if (state.stream !== live?.stream) wakeArchive();
  live = state;
  const stream = state.stream ?? logged?.stream ?? null;
  const past = logged?.stream === stream ? logged : null;
  offerStreams();
  showPanels({ ...state, stream }, past);
  if (view() === "live") {
    if (state.view?.picture) livePicture.show(state.view, changes);
    plots.show(state, seconds, past?.recent ? past : null);
  }
  refreshPointer();
}

async function refreshArchive(plots) {
  const [shown, stream] = [view(), chosenStream() ?? live?.stream];
  const span = shown === "history" ? historyQuery() : { span: windowSeconds() };
  const answer = await askArchive("history", { stream: stream && toHex(stream), ...span });
  logged = { ...answer, received: performance.now(), recent: shown !== "history" };
  offerStreams();
  if (shown === "history") await showHistory(plots, logged, live?.state === "unreachable" ? [] : live?.raised ?? []);
  if (shown === "results") await showResults(plots, logged);
}

function showView() {
  for (const name of VIEWS) {
    byId(`${name}-view`).hidden = name !== view();
    byId(`${name}-tab`).setAttribute("aria-pressed", name === view());
  }
  byId("window").value = chosen().window ?? 10;
  if (!byId("window").value) byId("window").value = 10;
  wakeArchive();
}

async function followLive(plots) {
  for (;;) {
    await refreshLive(plots).catch((error) => {
      console.error(error);
      showUnreachableMonitor(); // a frozen page must not look live
    });
    await new Promise((resolve) => setTimeout(resolve, LIVE_PAUSE_MS));
  }
}

async function followArchive(plots) {
  for (;;) {
    const woken = new Promise((resolve) => (wakeArchive = resolve));
    await refreshArchive(plots).catch(console.error);
    await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, ARCHIVE_PAUSE_MS))]);
  }
}

showView();
for (const name of VIEWS) byId(`${name}-tab`).addEventListener("click", () => choose({ view: name }));
byId("stream").addEventListener("change", ({ target }) => choose({ stream: target.value, result: null, offset: null, frame: null, near: null }));
byId("window").addEventListener("change", ({ target }) => choose({ window: target.value }));
addEventListener("hashchange", showView);
setUpResults();
const plots = await Plots.embed(await (await ask("plots")).json());
setUpTheme();
setUpHistory(plots);
followLive(plots);
followArchive(plots);
