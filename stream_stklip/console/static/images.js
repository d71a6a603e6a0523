// The five images, with one zoom, one pointer and one chosen pixel among them.

import { barValues, bitmap, colourBar, reach, say, surface } from "./paint.js";
import { $, known, number, write } from "./text.js";

const HINT = "Scroll to zoom, drag to pan, click a pixel to follow its SNR. Images are in counts per frame.";

class Panel {
  constructor(name) {
    this.figure = $("#panel").content.firstElementChild.cloneNode(true);
    this.figure.id = this.name = name;
    this.canvas = $(".image", this.figure);
    this.signed = name !== "raw";
    $(".bar", this.figure).getContext("2d").drawImage(colourBar(this.signed), 0, 0);
    $("#images").append(this.figure);
  }

  show(title, note, image) {
    write($("b", this.figure), title);
    write($("figcaption span", this.figure), note);
    this.canvas.ariaLabel = title;
    const look = `${$("#stretch").value} ${$("#range").value}`;
    if (image === this.image && look === this.look) return;
    if (image) this.colourIn(image, look === this.look && this.image);
    [this.image, this.look] = [image, look];
  }

  colourIn(image, following) {
    let top = reach(image.data, Number($("#range").value));
    if (this.name === "snr") top = Math.ceil(Math.max(5, top, Math.min(reach(image.data, 1), 10)));
    // Single frames differ by chance; a scale that jumped with each would flicker.
    else if (following && ["raw", "residual"].includes(this.name)) top = 0.8 * this.top + 0.2 * top;
    const scale = { signed: this.signed, top, stretch: $("#stretch").value };
    [this.top, this.bitmap] = [top, bitmap(image, scale)];
    barValues(scale).forEach((value, i) => write($(".ticks", this.figure).children[i], number(value, 2)));
  }

  valueAt([x, y]) {
    const { data, nx, ny } = this.image ?? {};
    return x >= 0 && x < nx && y >= 0 && y < ny ? data[y * nx + x] : undefined;
  }
}

export class Images {
  constructor(choose) {
    const names = ["raw", "residual", "average", "calibrated", "snr"];
    this.panels = Object.fromEntries(names.map((name) => [name, new Panel(name)]));
    this.marks = {};
    this.fit();
    for (const panel of Object.values(this.panels)) this.listen(panel, choose);
  }

  fit() {
    this.view = { zoom: 1, x: 0.5, y: 0.5 }; // the middle of the view, as a share of the image
    this.draw();
  }

  // Between image pixels and a canvas's.
  geometry({ canvas, image: { nx, ny } }) {
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    const scale = this.view.zoom * Math.min(width / nx, height / ny);
    const [left, bottom] = [width / 2 - this.view.x * nx * scale, height / 2 + this.view.y * ny * scale];
    return {
      scale,
      toCanvas: (x, y) => [left + (x + 0.5) * scale, bottom - (y + 0.5) * scale],
      toImage: (event) => [(event.offsetX - left) / scale - 0.5, (bottom - event.offsetY) / scale - 0.5],
    };
  }

  // Move the view so that `point` of the image is under the pointer.
  pin(panel, point, event) {
    const [x, y] = this.geometry(panel).toImage(event);
    const margin = 0.5 / this.view.zoom;
    const within = (share) => Math.min(Math.max(share, margin), 1 - margin);
    this.view.x = within(this.view.x + (point[0] - x) / panel.image.nx);
    this.view.y = within(this.view.y + (point[1] - y) / panel.image.ny);
  }

  listen(panel, choose) {
    let grip = null;
    const on = (type, act) => panel.canvas.addEventListener(type, (event) => {
      if (!panel.image) return;
      const point = this.geometry(panel).toImage(event);
      const pixel = point.map(Math.round);
      this.hover = panel.valueAt(pixel) === undefined ? null : pixel;
      act(event, point);
      this.draw();
    }, { passive: false });
    on("wheel", (event, point) => {
      event.preventDefault();
      const step = Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002));
      this.view.zoom = Math.min(Math.max(this.view.zoom * step, 1), Math.max(panel.image.nx / 5, 1));
      this.pin(panel, point, event);
    });
    on("pointerdown", (event, point) => {
      grip = event.button === 0 ? { point, from: [event.clientX, event.clientY] } : null;
      panel.canvas.setPointerCapture(event.pointerId);
    });
    on("pointermove", (event) => {
      if (grip) grip.dragged ||= Math.hypot(event.clientX - grip.from[0], event.clientY - grip.from[1]) > 4;
      if (grip?.dragged) this.pin(panel, grip.point, event);
    });
    on("pointerup", () => {
      if (grip && !grip.dragged && this.hover) choose(this.hover);
      grip = null;
    });
    on("pointercancel", () => (grip = null));
    on("pointerleave", () => (this.hover = null));
    on("dblclick", () => this.fit());
  }

  draw() {
    const pixel = this.hover ?? this.marks.chosen;
    for (const panel of Object.values(this.panels)) {
      const sheet = surface(panel.canvas);
      const value = pixel ? panel.valueAt(pixel) : undefined;
      const missing = panel.name === "snr" ? "none" : "bad";
      write($("output", panel.figure), value === undefined ? "" : known(value) ? number(value) : missing);
      if (panel.image) this.drawPanel(panel, sheet.context);
      else say(sheet, "nothing yet");
    }
    write($("#readout"), this.hover ? this.describe(this.hover) : HINT);
  }

  drawPanel(panel, context) {
    const { scale, toCanvas } = this.geometry(panel);
    const { nx, ny } = panel.image;
    const { star, resolution, chosen, candidates = [] } = this.marks;
    context.drawImage(panel.bitmap, ...toCanvas(-0.5, ny - 0.5), nx * scale, ny * scale);
    const stroke = (style, width, dash, trace) => {
      Object.assign(context, { strokeStyle: style, lineWidth: width });
      context.setLineDash(dash);
      context.beginPath();
      trace();
      context.stroke();
    };
    const cross = (point, inner, outer, style) => stroke(style, 1, [], () => {
      const [x, y] = toCanvas(...point);
      for (const [dx, dy] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
        context.moveTo(x + dx * inner, y + dy * inner);
        context.lineTo(x + dx * outer, y + dy * outer);
      }
    });
    const radius = Math.max(1.2 * resolution * scale || 0, 7);
    if (star) cross(star, 0, 4, "#ffffffb0");
    if (chosen) cross(chosen, radius, radius + 6, "#ffffff");
    if (this.hover) cross(this.hover, scale / 2 + 2, scale / 2 + 8, "#ffffffb0");
    for (const { x, y, secure } of panel.name === "snr" ? candidates : []) {
      const style = secure ? ["#62d39a", 2, []] : ["#ffffff", 1, [3, 3]];
      stroke(...style, () => context.arc(...toCanvas(x, y), radius, 0, 2 * Math.PI));
    }
  }

  describe([x, y]) {
    const { star, resolution, plateScale, corner, hot } = this.marks;
    const parts = [`x ${x + corner[0]}, y ${y + corner[1]}`];
    if (star) {
      const pixels = Math.hypot(x - star[0], y - star[1]);
      parts.push(`${(pixels / resolution).toFixed(1)} λ/D from the star`);
      if (plateScale) parts.push(`${(pixels * plateScale).toFixed(0)} mas`);
    }
    if (hot?.data[y * hot.nx + x]) parts.push("turned hot");
    return parts.join("  ·  ");
  }
}
