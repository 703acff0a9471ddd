// Images that zoom together, each with a scale bar, a colour bar and its value under the pointer.
import { button, byId, element, prefixed, short } from "./format.js";
import { showAtPointer } from "./pointer.js";

const LEVELS = 256;
const ZOOM_STEP = 1.25;
const FEWEST_PIXELS = 4; // across, at the highest zoom
const WHOLE = { zoom: 1, left: 0, top: 0 }; // left and top are shares of the image
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function palette(colours) {
  const context = Object.assign(element("canvas"), { width: LEVELS, height: 1 }).getContext("2d");
  context.fillStyle = context.createLinearGradient(0, 0, LEVELS, 0);
  colours.forEach((colour, i) => context.fillStyle.addColorStop(i / (colours.length - 1), colour));
  context.fillRect(0, 0, LEVELS, 1);
  return new Uint32Array(context.getImageData(0, 0, LEVELS, 1).data.buffer);
}

// A round length of up to 30% of the width: its share of the width, and its label.
function scaleBar(pixels, pixelSize) {
  const width = pixels * (pixelSize ?? 1);
  const decade = 10 ** Math.floor(Math.log10(0.3 * width));
  const length = decade * ([5, 2].find((step) => step * decade <= 0.3 * width) ?? 1);
  return [length / width, pixelSize ? prefixed(length * 1.0001, "m").replace(/\.0+ /, " ") : `${+length.toPrecision(1)} px`];
}

// A card from cards.py, with its values unpacked.
export function unpack(card) {
  return { ...card, values: new Float32Array(Uint8Array.from(atob(card.values), (character) => character.charCodeAt(0)).buffer) };
}

export class Images {
  constructor(id) {
    this.cards = [];
    this.view = WHOLE;
    this.root = byId(id);
    const slider = (name) => Object.assign(element("input"), { type: "range", min: -1, max: 1, step: 0.01, value: 0, name });
    this.sliders = ["contrast", "brightness"].map(slider);
    for (const each of this.sliders) each.addEventListener("input", () => this.show(this.cards));
    const zoom = (text, factor, title) => Object.assign(button(text, () => this.zoom(factor, 0.5, 0.5)), { title, ariaLabel: title });
    byId(`${id}-controls`).append(
      ...this.sliders.map((each) => element("label", `${each.name} `, each)),
      element("span.buttons", zoom("−", 0.5, "Zoom out"), zoom("+", 2, "Zoom in, or scroll on an image"), button("Reset", () => this.reset())),
    );
  }

  reset() {
    for (const each of this.sliders) each.value = 0;
    this.view = WHOLE;
    this.show(this.cards);
  }

  // The point at these shares of the picture stays where it is.
  zoom(factor, across, down) {
    const { zoom, left, top } = this.view;
    const next = clamp(zoom * factor, 1, Math.max(1, Math.max(...(this.cards[0]?.shape ?? [1])) / FEWEST_PIXELS));
    this.move(next, left + across / zoom - across / next, top + down / zoom - down / next);
  }

  move(zoom, left, top) {
    this.view = { zoom, left: clamp(left, 0, 1 - 1 / zoom), top: clamp(top, 0, 1 - 1 / zoom) };
    this.root.classList.toggle("zoomed", zoom > 1);
    this.cards.forEach((card, index) => {
      const [canvas, bar] = this.root.children[index].querySelector(".picture").children;
      canvas.style.transform = `scale(${zoom}) translate(${-100 * this.view.left}%, ${-100 * this.view.top}%)`;
      const [share, label] = scaleBar((card.shape[1] * card.binning) / zoom, card.pixel_size_m);
      bar.style.width = `${100 * share}%`;
      bar.firstChild.textContent = label;
    });
  }

  figure(index) {
    const picture = element("div.picture", element("canvas"), element("div.scale-bar", element("span")));
    const shares = ({ clientX, clientY }) => {
      const box = picture.getBoundingClientRect();
      return [(clientX - box.left) / box.width, (clientY - box.top) / box.height];
    };
    picture.addEventListener("wheel", (event) => {
      if (event.deltaY > 0 && this.view.zoom === 1) return; // so that the page can scroll
      event.preventDefault();
      this.zoom(ZOOM_STEP ** -Math.sign(event.deltaY), ...shares(event));
    }, { passive: false });
    picture.addEventListener("pointermove", ({ buttons, movementX, movementY }) => {
      const { zoom, left, top } = this.view;
      if (buttons) this.move(zoom, left - movementX / picture.clientWidth / zoom, top - movementY / picture.clientHeight / zoom);
    });
    showAtPointer(picture, (event) => this.describe(this.cards[index], ...shares(event)));
    const labels = element("p", element("span"), element("span"), element("span"));
    return element("figure", element("figcaption"), picture, element("div.colours"), labels, element("small.key.missing", "not measured"));
  }

  describe({ values, shape: [rows, cols], binning, unit }, across, down) {
    const { zoom, left, top } = this.view;
    const row = clamp(Math.floor((top + down / zoom) * rows), 0, rows - 1);
    const col = clamp(Math.floor((left + across / zoom) * cols), 0, cols - 1);
    const value = values[row * cols + col];
    const block = binning > 1 ? `, mean of ${binning} × ${binning}` : "";
    return `${Number.isFinite(value) ? `${short(value)} ${unit}` : "not measured"}\nrow ${row * binning}, column ${col * binning}${block}`;
  }

  show(cards) {
    if (cards.length !== this.cards.length) this.root.replaceChildren(...cards.map((_, index) => this.figure(index)));
    if (String(cards[0]?.shape) !== String(this.cards[0]?.shape)) this.view = WHOLE;
    this.cards = cards;
    cards.forEach((card, index) => this.draw(this.root.children[index], card));
    this.move(this.view.zoom, this.view.left, this.view.top);
  }

  draw(figure, { title, unit, colours, limits, values, shape: [rows, cols] }) {
    const [contrast, brightness] = this.sliders.map((each) => Number(each.value));
    const usual = limits[1] - limits[0] || 1;
    const [middle, width] = [(limits[0] + limits[1] - brightness * usual) / 2, usual / 8 ** contrast];
    const low = middle - width / 2;
    const [caption, picture, bar, labels, missing] = figure.children;
    const canvas = Object.assign(picture.firstChild, { width: cols, height: rows, values });
    const [image, table] = [new ImageData(cols, rows), palette(colours)];
    const pixels = new Uint32Array(image.data.buffer);
    for (let i = 0; i < pixels.length; i++) {
      if (Number.isFinite(values[i])) pixels[i] = table[clamp(Math.floor((LEVELS * (values[i] - low)) / width), 0, LEVELS - 1)];
    }
    canvas.getContext("2d").putImageData(image, 0, 0);
    caption.textContent = caption.title = title;
    bar.style.background = `linear-gradient(to right, ${colours.join()})`;
    [short(low), unit, short(low + width)].forEach((text, i) => (labels.children[i].textContent = text));
    missing.style.visibility = pixels.includes(0) ? "" : "hidden";
    figure.style.setProperty("--shape", cols / rows);
  }
}
