// The dark and the light theme. Their colours are in page.css, and the charts follow them.
import { byId } from "./format.js";

const NAMES = ["panel", "line", "ink", "muted", "accent", "good", "bad"];
const colours = () => NAMES.map((name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim());

function apply(theme) {
  const before = colours();
  document.documentElement.dataset.theme = theme;
  const after = colours();
  for (const model of Bokeh.documents.flatMap((each) => [...each.all_models])) {
    for (const name of Object.keys(model.properties).filter((each) => each.endsWith("color"))) {
      const index = before.indexOf(model[name]?.value ?? model[name]);
      if (index >= 0) model[name] = after[index];
    }
  }
  byId("theme").textContent = theme === "dark" ? "Light" : "Dark";
}

export function setUpTheme() {
  apply(localStorage.getItem("theme") === "light" ? "light" : "dark");
  byId("theme").addEventListener("click", () => {
    apply(document.documentElement.dataset.theme === "dark" ? "light" : "dark");
    localStorage.setItem("theme", document.documentElement.dataset.theme);
  });
}
