"use strict";
// Formatting and drawing. Strings only ever become text nodes.

const none = "–";
const sum = numbers => numbers.reduce((a, b) => a + b, 0);
const whole = new Intl.NumberFormat("en").format;
const short = new Intl.NumberFormat("en", {notation: "compact", maximumSignificantDigits: 3}).format;
const digits = new Intl.NumberFormat("en", {maximumSignificantDigits: 3}).format;
const clock = new Intl.DateTimeFormat("en", {timeStyle: "medium", hourCycle: "h23"}).format;

// Rounds down, so that only a cache with no miss shows 100%.
const percent = ratio => ratio === null ? none : ratio === 1 ? "100%" : (Math.floor(ratio * 1000 + 1e-9) / 10).toFixed(1) + "%";
const plural = (n, noun) => `${whole(n)} ${noun}${n === 1 ? "" : "s"}`;

function duration(seconds) {
  if (seconds === null) return none;
  const units = [[3600, "h"], [60, "min"], [1, "s"], [1e-3, "ms"], [1e-6, "µs"]];
  const [size, unit] = units.find(([size]) => seconds >= size) ?? [1e-9, "ns"];
  return `${digits(seconds / size)} ${unit}`;
}

function bytes(n) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(n, 1)) / 10), units.length - 1);
  return `${digits(n / 1024 ** power)} ${units[power]}`;
}

// el makes an element from "tag.class.class". Children that are false or null are left out.
function el(spec, ...children) {
  const [tag, ...classes] = spec.split(".");
  const node = document.createElement(tag);
  node.classList.add(...classes);
  node.append(...children.filter(child => child !== false && child != null));
  return node;
}

function shape(tag, attributes) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

function portion(side, ratio) {
  const node = el("span");
  node.style[side] = ratio > 0 ? `max(1px, ${(Math.min(ratio, 1) * 100).toFixed(2)}%)` : "0";
  return node;
}

// pairs makes a list from [name, value, isBad] items.
function pairs(spec, items) {
  return el(spec, ...items.filter(Boolean).map(([name, value, bad]) => el("div", el("dt", name), el(bad ? "dd.bad" : "dd", value))));
}

// intervals gives a cache's history with its times. The history ends with the last interval.
function intervals(history, times) {
  if (!history) return [];
  const first = times.length - 1 - history.hits.length;
  return history.hits.map((hits, i) => {
    const lookups = hits + history.misses[i];
    return {from: times[first + i], to: times[first + i + 1], lookups, failures: history.failures[i], ratio: lookups ? hits / lookups : null};
  });
}

// plot draws the hit ratio from 0 to 100%, with a gap where there were no
// lookups and a mark where something failed.
function plot(points, times, gridLines) {
  const x = time => (1000 * (time - times[0]) / (times.at(-1) - times[0] || 1)).toFixed(1);
  const y = ratio => (100 - 100 * ratio).toFixed(1);

  const runs = [[]];
  for (const point of points) {
    if (point.ratio === null) runs.push([]);
    else runs.at(-1).push(point);
  }
  let line = "", area = "";
  for (const run of runs.filter(run => run.length)) {
    const path = `M${x(run[0].from)} ${y(run[0].ratio)}` + run.map(p => `L${x(p.to)} ${y(p.ratio)}`).join("");
    line += path;
    area += `${path}V100H${x(run[0].from)}Z`;
  }
  const paths = {
    grid: gridLines.map(ratio => `M0 ${y(ratio)}H1000`).join(""), area, line,
    failure: points.filter(p => p.failures).map(p => `M${x(p.from)} 100H${x(p.to)}`).join(""),
  };
  const svg = shape("svg", {viewBox: "0 0 1000 100", preserveAspectRatio: "none", "aria-hidden": "true"});
  svg.append(...Object.entries(paths).map(([name, d]) => shape("path", {class: name, d})));
  return svg;
}

// chart is plot with its axes, and a heading that tells the values under the pointer.
function chart(points, times) {
  const readout = el("small");
  const svg = plot(points, times, [0, 0.5, 1]);
  svg.addEventListener("pointermove", event => {
    const box = svg.getBoundingClientRect();
    const time = times[0] + (times.at(-1) - times[0]) * (event.clientX - box.left) / box.width;
    const p = points.find(p => p.from <= time && time <= p.to);
    readout.textContent = !p ? "" :
      `${clock(p.to)} · ${percent(p.ratio)} of ${plural(p.lookups, "lookup")}` + (p.failures ? ` · ${plural(p.failures, "failure")}` : "");
  });
  svg.addEventListener("pointerleave", () => readout.replaceChildren());

  const ticks = [times[0], (times[0] + times.at(-1)) / 2, times.at(-1)];
  return [el("h2", "Hit ratio", readout), el("div.chart",
    el("div.scale", ...["100%", "50%", "0%"].map(text => el("span", text))), svg,
    el("div.axis", ...ticks.map(time => el("span", clock(time)))))];
}

// histogram draws the buckets from the first that has a call to the last.
function histogram({boundsSeconds: bounds, counts}) {
  const label = i => i < bounds.length ? `≤ ${duration(bounds[i])}` : `> ${duration(bounds.at(-1))}`;
  const calls = sum(counts), most = Math.max(...counts);
  const quantile = q => {
    let seen = 0;
    return label(counts.findIndex(n => (seen += n) >= q * calls));
  };
  const from = Math.max(counts.findIndex(Boolean) - 1, 0), to = counts.findLastIndex(Boolean) + 2;
  const bars = counts.slice(from, to).map((n, i) => {
    const [sign, number, unit] = label(from + i).split(" ");
    const bar = el("span", el("span.column", portion("height", n / most)), sign === ">" ? "more" : `${number}\n${unit}`);
    bar.title = `${label(from + i)}: ${plural(n, "call")}`;
    return bar;
  });
  return [el("h2", "Load time", el("small", `median ${quantile(0.5)} · 99% ${quantile(0.99)}`)), el("div.bars", ...bars)];
}
