// Asks the monitor for its state, a few times a second, and only once the last answer is drawn.
import { showPanels, showUnreachableMonitor } from "./panels.js";
import { Plots } from "./plots.js";

const PAUSE_MS = 200;
const PATIENCE_MS = 5000;

// Stream names are anyone's text, so they travel as hex.
const toHex = (text) =>
  Array.from(new TextEncoder().encode(text), (byte) => byte.toString(16).padStart(2, "0")).join("");

async function ask(path, query = {}) {
  const response = await fetch(`api/${path}?${new URLSearchParams(query)}`, {
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response;
}

function offerStreams(names) {
  const select = document.getElementById("stream");
  const values = ["", ...names.map(toHex)];
  if (values.join() === Array.from(select.options, (option) => option.value).join() && select.length) return;
  const chosen = select.value;
  select.replaceChildren(...["(whichever is live)", ...names].map((name, i) => new Option(name, values[i])));
  select.value = values.includes(chosen) ? chosen : "";
}

async function refresh(plots) {
  const chosen = document.getElementById("stream").value;
  const seconds = Number(document.getElementById("window").value);
  let state, changes;
  try {
    state = await (await ask("state", { window: seconds, ...(chosen && { stream: chosen }) })).json();
    const picture = state.view?.picture;
    const since = plots.preparePicture(state);
    if (picture && since < picture.version) {
      const query = { stream: toHex(state.stream), born: picture.born, since };
      changes = await (await ask("picture", query)).arrayBuffer();
    }
  } catch {
    showUnreachableMonitor();
    return;
  }
  offerStreams(state.streams);
  showPanels(state);
  plots.show(state, seconds, changes);
}

const plots = await Plots.embed(await (await ask("plots")).json());
document.getElementById("fit").addEventListener("click", () => plots.fit());
for (;;) {
  await refresh(plots).catch((error) => {
    console.error(error);
    showUnreachableMonitor(); // a frozen page must not look live
  });
  await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
}
