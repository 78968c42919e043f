"use strict";

const EVIDENCE = 1, FAILED = 2;
const KINDS = ["raw", "restored"];
const element = (id) => document.getElementById(id);
const number = (id) => Number(element(id).value);
const pressed = (id) => element(id).getAttribute("aria-pressed") === "true";

const data = JSON.parse(element("data").textContent);
const [times, depth, height, width] = data.channels[0].shape;
const [, stepY, stepX] = data.steps;
const aspect = stepY && stepX ? stepY / stepX : 1;
const canvas = element("view");
const layers = { raw: document.createElement("canvas"), restored: document.createElement("canvas") };
let centre = { x: width / 2, y: height / 2 };
let line = null;
let overlay = null;

async function unpack(text) {
  const binary = atob(text), bytes = new Uint8Array(binary.length);
  for (let k = 0; k < bytes.length; k++) bytes[k] = binary.charCodeAt(k);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

const shownChannels = () => data.channels.filter((channel) => channel.box.checked);
const aboveLow = (image, code) => image.span * (code / 255) ** image.power;

// The codes of the plane that is shown, or of all planes after `combine` has made them one.
function frame(codes, combine = Math.max) {
  const size = height * width, first = number("t") * depth;
  const plane = (z) => codes.subarray((first + z) * size, (first + z + 1) * size);
  if (!element("projection").checked) return plane(number("z"));
  const combined = plane(0).slice();
  for (let z = 1; z < depth; z++) {
    const next = plane(z);
    for (let k = 0; k < size; k++) combined[k] = combine(combined[k], next[k]);
  }
  return combined;
}

function paintLayers() {
  for (const kind of KINDS) {
    const pixels = new ImageData(width, height);
    for (let k = 3; k < pixels.data.length; k += 4) pixels.data[k] = 255;
    for (const channel of shownChannels()) {
      const image = channel[kind], gain = 2 ** (number("contrast") + Number(channel.contrast.value)) / image.white;
      image.shown = frame(image.codes);
      const levels = Float32Array.from({ length: 256 }, (_, code) => Math.min(gain * aboveLow(image, code), 1));
      for (let k = 0; k < width * height; k++) {
        const level = levels[image.shown[k]];
        for (let part = 0; part < 3; part++) pixels.data[4 * k + part] += level * channel.rgb[part];
      }
    }
    Object.assign(layers[kind], { width, height }).getContext("2d").putImageData(pixels, 0, 0);
  }
  overlay = [["evidence", EVIDENCE, "#ffc832"], ["failed", FAILED, "#ff3030"]]
    .filter(([id]) => element(id).checked)
    .map(([, bit, color]) => ({ color, path: outline(bit) }));
}

// The borders of the marked areas, so that the picture under them stays visible.
function outline(bit) {
  const marks = new Uint8Array((width + 2) * (height + 2)), path = new Path2D(), row = width + 2;
  for (const channel of shownChannels()) {
    const bits = frame(channel.overlay, (first, second) => first | second);
    for (let y = 0; y < height; y++) {
      for (let x = 0; x < width; x++) marks[(y + 1) * row + x + 1] |= bits[y * width + x] & bit;
    }
  }
  for (let y = 0; y <= height; y++) {
    for (let x = 0; x <= width; x++) {
      const here = (y + 1) * row + x + 1;
      if (marks[here] !== marks[here - 1]) { path.moveTo(x, y); path.lineTo(x, y + 1); }
      if (marks[here] !== marks[here - row]) { path.moveTo(x, y); path.lineTo(x + 1, y); }
    }
  }
  return path;
}

// Each pane has its strip of the canvas, and the position where the shared centre is drawn.
function panes() {
  const whole = canvas.clientWidth, split = whole * (pressed("pair") ? 0.5 : number("wipe") / 100);
  const middles = pressed("pair") ? [whole / 4, 3 * whole / 4] : [whole / 2, whole / 2];
  return [{ left: 0, right: split, middle: middles[0] }, { left: split, right: whole, middle: middles[1] }];
}

function magnification() {
  const room = canvas.clientWidth / (pressed("pair") ? 2 : 1);
  return 2 ** number("zoom") * Math.min(room / width, canvas.clientHeight / (height * aspect));
}

function inImage(event, pane = panes().find((pane) => event.offsetX <= pane.right) ?? panes()[1]) {
  return {
    x: centre.x + (event.offsetX - pane.middle) / magnification(),
    y: centre.y + (event.offsetY - canvas.clientHeight / 2) / (magnification() * aspect),
    pane,
  };
}

function cleared(target) {
  target.width = target.clientWidth * devicePixelRatio;
  target.height = target.clientHeight * devicePixelRatio;
  const pen = target.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "13px system-ui, sans-serif";
  return pen;
}

function label(pen, text, x, y, align) {
  Object.assign(pen, { textAlign: align, lineWidth: 3, strokeStyle: "black", fillStyle: "white" });
  pen.strokeText(text, x, y);
  pen.fillText(text, x, y);
}

function lengthText(pixels) {
  if (!stepX) return `${+pixels.toPrecision(3)} px`;
  const micrometres = pixels * stepX;
  return micrometres < 0.9995 ? `${+(1000 * micrometres).toPrecision(3)} nm` : `${+micrometres.toPrecision(3)} µm`;
}

function drawScaleBar(pen) {
  const most = 130 / magnification() * (stepX ?? 1), decade = 10 ** Math.floor(Math.log10(most));
  const pixels = decade * [5, 2, 1].find((factor) => factor * decade <= most) / (stepX ?? 1);
  const right = canvas.clientWidth - 14, bottom = canvas.clientHeight - 14;
  label(pen, lengthText(pixels), right, bottom - 9, "right");
  pen.strokeRect(right - pixels * magnification(), bottom - 4, pixels * magnification(), 4);
  pen.fillRect(right - pixels * magnification(), bottom - 4, pixels * magnification(), 4);
  canvas.dataset.scale = lengthText(pixels);
}

function draw() {
  const pen = cleared(canvas), factor = magnification();
  pen.fillStyle = "black";
  pen.fillRect(0, 0, canvas.clientWidth, canvas.clientHeight);
  pen.imageSmoothingEnabled = factor < 1;
  panes().forEach((pane, k) => {
    pen.save();
    pen.beginPath();
    pen.rect(pane.left, 0, pane.right - pane.left, canvas.clientHeight);
    pen.clip();
    pen.translate(pane.middle, canvas.clientHeight / 2);
    pen.scale(factor, factor * aspect);
    pen.translate(-centre.x, -centre.y);
    pen.drawImage(layers[KINDS[k]], 0, 0);
    pen.lineWidth = 1.2 / factor;
    for (const { color, path } of overlay) { pen.strokeStyle = color; pen.stroke(path); }
    if (line) {
      Object.assign(pen, { strokeStyle: "#35d0ff", lineWidth: 2 / factor });
      pen.stroke(new Path2D(`M${line.from.x} ${line.from.y}L${line.to.x} ${line.to.y}`));
    }
    pen.restore();
  });
  const split = panes()[0].right;
  pen.fillStyle = "white";
  pen.fillRect(split - 1, 0, 2, canvas.clientHeight);
  label(pen, "raw", split - 8, 20, "right");
  label(pen, "restored", split + 8, 20, "left");
  drawScaleBar(pen);
  drawProfile();
}

function along(image, count) {
  return Array.from({ length: count }, (_, k) => {
    const [x, y] = [["x", width], ["y", height]].map(([axis, size]) => {
      const position = line.from[axis] + (line.to[axis] - line.from[axis]) * k / (count - 1);
      return Math.min(Math.max(Math.floor(position), 0), size - 1);
    });
    return image.low + aboveLow(image, image.shown[y * width + x]);
  });
}

// The distances along the drawn line, their unit, and each channel's raw and restored values there.
function profile() {
  const [dx, dy] = [line.to.x - line.from.x, line.to.y - line.from.y];
  const count = Math.max(Math.round(Math.max(Math.abs(dx), Math.abs(dy))) + 1, 2);
  const length = Math.hypot(dx, dy * aspect) * (stepX ? 1000 * stepX : 1);
  return {
    unit: stepX ? "nm" : "px",
    distances: Array.from({ length: count }, (_, k) => length * k / (count - 1)),
    curves: shownChannels().map((channel) => ({ channel, values: KINDS.map((kind) => along(channel[kind], count)) })),
  };
}

// A few round values between the two ends of an axis.
function ticks(low, high) {
  const rough = (high - low) / 4, decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough), first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => +((first + k) * step).toPrecision(6));
}

function drawProfile() {
  const plot = element("profile"), pen = cleared(plot);
  const [left, right, top, bottom] = [44, plot.clientWidth - 14, 22, plot.clientHeight - 36];
  pen.fillStyle = pen.strokeStyle = "#555";
  element("save-profile").disabled = !line || !shownChannels().length;
  if (element("save-profile").disabled) return pen.fillText("Draw a line to see its profile.", 10, 22);
  const { unit, distances, curves } = profile(), length = distances.at(-1) || 1;
  const all = curves.flatMap((curve) => curve.values.flat());
  const low = all.reduce((a, b) => Math.min(a, b), 0), high = all.reduce((a, b) => Math.max(a, b), low + 1e-30);
  const across = (distance) => left + (right - left) * distance / length;
  const up = (value) => bottom - (bottom - top) * (value - low) / (high - low);
  pen.stroke(new Path2D(`M${left} ${top}V${bottom}H${right}`));
  pen.fillText("intensity: dots raw, line restored", 6, 14);
  pen.textAlign = "right";
  for (const value of ticks(low, high)) { pen.fillText(value, left - 6, up(value) + 4); pen.fillRect(left - 4, up(value), 4, 1); }
  pen.textAlign = "center";
  for (const value of ticks(0, length)) { pen.fillText(value, across(value), bottom + 16); pen.fillRect(across(value), bottom, 1, 4); }
  pen.fillText(`distance (${unit})`, (left + right) / 2, bottom + 31);
  for (const { channel, values: [raw, restored] } of curves) {
    pen.fillStyle = pen.strokeStyle = channel.color === "#ffffff" ? "#1c1c1c" : `rgb(${channel.rgb.map((part) => 0.7 * part)})`;
    raw.forEach((value, k) => pen.fillRect(across(distances[k]) - 1, up(value) - 1, 2, 2));
    pen.beginPath();
    restored.forEach((value, k) => pen.lineTo(across(distances[k]), up(value)));
    pen.stroke();
  }
}

function download(blob, name) {
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

function saveProfile() {
  const { unit, distances, curves } = profile(), quoted = (text) => `"${text.replaceAll('"', '""')}"`;
  const heads = [`distance (${unit})`, ...curves.flatMap(({ channel }) => KINDS.map((kind) => quoted(`${channel.name} ${kind}`)))];
  const rows = distances.map((distance, k) => [distance, ...curves.flatMap(({ values }) => values.map((along) => along[k]))]);
  const lines = [heads, ...rows.map((row) => row.map((value) => +value.toPrecision(5)))];
  download(new Blob([lines.join("\n") + "\n"], { type: "text/csv" }), "profile.csv");
}

function repaint() {
  element("z-value").value = data.firstPlane + number("z");
  element("t-value").value = data.times[number("t")];
  element("z").disabled = element("projection").checked;
  paintLayers();
  draw();
}

function press(id, state) {
  element(id).setAttribute("aria-pressed", state);
  element("wipe").disabled = pressed("pair");
  canvas.classList.toggle("drawing", pressed("draw"));
  draw();
}

// What a drag that starts here does as the pointer moves.
function dragAction(start) {
  const grabbed = inImage(start);
  if (pressed("draw") || start.shiftKey) return (event) => { line = { from: grabbed, to: inImage(event, grabbed.pane) }; };
  if (!pressed("pair") && Math.abs(start.offsetX - panes()[0].right) < 8) {
    return (event) => { element("wipe").value = 100 * event.offsetX / canvas.clientWidth; };
  }
  return (event) => keepUnderPointer(grabbed, event);
}

function keepUnderPointer(point, event) {
  const now = inImage(event, point.pane), within = (value, size) => Math.min(Math.max(value, 0), size);
  centre = { x: within(centre.x + point.x - now.x, width), y: within(centre.y + point.y - now.y, height) };
}

function listen() {
  let drag = null;
  canvas.onpointerdown = (event) => { drag = dragAction(event); canvas.setPointerCapture(event.pointerId); };
  canvas.onpointermove = (event) => { if (drag) { drag(event); draw(); } };
  canvas.onpointerup = canvas.onpointercancel = () => { drag = null; press("draw", false); };
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    const point = inImage(event);
    element("zoom").value = number("zoom") - Math.max(Math.min(event.deltaY * (event.deltaMode ? 30 : 1) / 300, 0.5), -0.5);
    keepUnderPointer(point, event);
    draw();
  }, { passive: false });
  for (const id of ["wipe", "zoom"]) element(id).oninput = draw;
  for (const id of ["contrast", "z", "t", "projection", "evidence", "failed"]) element(id).oninput = repaint;
  for (const id of ["pair", "draw"]) element(id).onclick = () => press(id, !pressed(id));
  element("reset").onclick = () => { centre = { x: width / 2, y: height / 2 }; element("zoom").value = 0; draw(); };
  element("save-view").onclick = () => canvas.toBlob((blob) => download(blob, "view.png"));
  element("save-profile").onclick = saveProfile;
  addEventListener("resize", draw);
}

function addChannel(channel) {
  const row = document.createElement("label"), swatch = document.createElement("i");
  channel.rgb = [1, 3, 5].map((k) => parseInt(channel.color.slice(k, k + 2), 16));
  channel.box = Object.assign(document.createElement("input"), { type: "checkbox", checked: true, oninput: repaint });
  swatch.className = "swatch";
  swatch.style.background = channel.color;
  row.append(channel.box, swatch, channel.name);
  channel.contrast = Object.assign(document.createElement("input"), { type: "range", min: -4, max: 4, step: 0.05, oninput: repaint });
  channel.contrast.value = 0;
  channel.contrast.setAttribute("aria-label", `Contrast of ${channel.name}`);
  const slider = document.createElement("label");
  slider.append(swatch.cloneNode(), "Contrast", channel.contrast);
  if (data.channels.length > 1) element("contrasts").append(slider);
  element("channels").append(row);
}

async function start() {
  for (const channel of data.channels) {
    addChannel(channel);
    channel.overlay = await unpack(channel.overlay);
    for (const kind of KINDS) channel[kind].codes = await unpack(channel[kind].codes);
  }
  for (const [id, count] of [["z", depth], ["t", times]]) {
    Object.assign(element(id), { max: count - 1 }).parentElement.hidden = count === 1;
  }
  element("projection").parentElement.hidden = depth === 1;
  element("z").value = Math.floor(depth / 2);
  listen();
  repaint();
  document.body.dataset.ready = "true";
}

start().catch((error) => { element("status").textContent = `This browser cannot show the images (${error}).`; throw error; });
