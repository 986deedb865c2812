// uPlot, in the console's colours and in station time. All times here are milliseconds since 1970 UTC.

import { figure, make } from "./api.js";

export const MINUTE = 60000;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const FONT = "12px system-ui, sans-serif";
const LEAST_DRAG = 8;
const plots = new Map();
const colours = new Map();

/** A canvas cannot read the style sheet's variables by itself. */
export function colour(name) {
  if (!colours.has(name)) {
    const probe = document.body.appendChild(make("i", ""));
    probe.style.color = `var(--${name})`;
    colours.set(name, getComputedStyle(probe).color);
    probe.remove();
  }
  return colours.get(name);
}

function repaint() {
  colours.clear();
  plots.forEach((plot) => plot.redraw(false, true));
}
addEventListener("themed", repaint);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", repaint);

/** As a datetime-local field and the API take it: station time, with no offset. */
export const toField = (time, offset) => new Date(time + offset).toISOString().slice(0, 16);
export const fromField = (text, offset) => Date.parse(`${text}Z`) - offset;

function parts(time, offset) {
  const date = new Date(time + offset);
  const clock = date.toISOString().slice(11, 19);
  return { year: date.getUTCFullYear(), day: `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]}`, clock };
}

export function inWords(time, offset) {
  const { year, day, clock } = parts(time, offset);
  return `${day} ${year}, ${clock.replace(/(?<=:\d\d):00$/, "")}`;
}

/** The usual steps of a clock and a calendar. uPlot's own follow the browser's zone and its summer time. */
function ticks(min, max, most, offset) {
  const steps = [1, 2, 5, 10, 15, 30].flatMap((n) => [n * 1000, n * MINUTE]);
  steps.push(...[1, 2, 3, 6, 12].map((n) => n * HOUR), ...[1, 2, 4, 7, 14].map((n) => n * DAY));
  const step = steps.sort((a, b) => a - b).find((each) => (max - min) / each <= most);
  const found = [];
  if (step) {
    for (let at = Math.ceil((min + offset) / step) * step - offset; at <= max; at += step) found.push(at);
    return found;
  }
  const months = [1, 2, 3, 6, 12, 24].find((n) => (max - min) / (n * 30.5 * DAY) <= most) ?? 60;
  const year = new Date(min + offset).getUTCFullYear();
  for (let n = 0, at; (at = Date.UTC(year, n) - offset) <= max; n += months) if (at >= min) found.push(at);
  return found;
}

function tickLabels(times, offset) {
  const step = times.length > 1 ? times[1] - times[0] : DAY;
  return times.map((time) => {
    const { year, day, clock } = parts(time, offset);
    if (step >= 28 * DAY) return day === "1 Jan" ? String(year) : day.slice(2);
    return clock === "00:00:00" ? day : clock.slice(0, step < MINUTE ? 8 : 5);
  });
}

const sizeOf = (box) => ({ width: box.clientWidth || box.parentElement.clientWidth, height: parseFloat(getComputedStyle(box).minHeight) });
const resizing = new ResizeObserver((entries) => {
  for (const { target } of entries) {
    const plot = plots.get(target);
    if (!target.isConnected) erase(target);
    else if (plot && target.clientWidth && plot.width !== target.clientWidth) {
      requestAnimationFrame(() => plots.get(target)?.setSize(sizeOf(target)));
    }
  }
});

export function erase(box) {
  plots.get(box)?.destroy();
  plots.delete(box);
  resizing.unobserve(box);
}

/** A line. A value with a gap on both sides gets a dot, as it would not show otherwise. */
export function line(label, tone, more = {}) {
  const alone = (plot, series) => {
    const present = plot.data[series].flatMap((value, at) => (value === undefined ? [] : [at]));
    const has = (place) => plot.data[series][present[place]] != null;
    return present.filter((_, place) => has(place) && !has(place - 1) && !has(place + 1));
  };
  const stroke = () => colour(tone);
  const points = { show: false, filter: alone, size: 5, fill: stroke };
  return { label, stroke, width: 1.5, points, value: (_, value) => (value == null ? "" : figure(value)), ...more };
}

/** Draws into `box`, in place of what it held. `behind` and `above` paint on the canvas; `reach` widens the scale. */
export function draw(box, { offset, start, end, series, data, reach = [], behind, above, onDrag, timeLabel }) {
  const [grid, stroke] = [{ stroke: () => colour("line"), width: 1 }, () => colour("soft")];
  const axis = { stroke, grid, ticks: { show: false }, font: FONT };
  const range = (_, low, high) => {
    const all = [low, high, ...reach].filter((value) => value != null);
    return all.length ? uPlot.rangeNum(Math.min(...all), Math.max(...all), 0.1, true) : [0, 1];
  };
  const time = { label: " ", value: (_, at, __, place) => (at == null ? "" : inWords(timeLabel?.(at, place) ?? at, offset)) };
  const options = {
    ...sizeOf(box),
    padding: [12, 26, 0, 0],
    scales: { x: { time: false, range: [start, end] }, y: { range } },
    axes: [
      {
        ...axis,
        size: 28,
        incrs: [end - start],
        space: 1,
        splits: () => ticks(start, end, Math.max(2, box.clientWidth / 85), offset),
        values: (_, times) => tickLabels(times, offset),
      },
      { ...axis, size: 48, gap: 4, values: (_, values) => values.map((value) => figure(value, 6)) },
    ],
    series: [time, ...series],
    cursor: { y: false, drag: { x: false, y: false }, bind: { dblclick: () => null }, sync: { key: `${start}-${end}` } },
    hooks: { drawClear: behind ? [behind] : [], draw: above ? [above] : [] },
  };
  erase(box);
  const plot = new uPlot(options, data, box);
  plots.set(box, plot);
  resizing.observe(box);
  if (onDrag) watchDrags(plot, onDrag);
  return plot;
}

/** uPlot's own selection knows the mouse alone. This knows fingers too. */
function watchDrags(plot, onDrag) {
  const { over } = plot;
  const place = (event) => Math.max(0, Math.min(over.clientWidth, event.clientX - over.getBoundingClientRect().left));
  const stretch = (event) => [origin, place(event)].sort((a, b) => a - b);
  let origin = null;
  const finish = () => {
    origin = null;
    plot.setSelect({ width: 0, height: 0 }, false);
  };
  over.addEventListener("pointerdown", (event) => {
    origin = place(event);
    over.setPointerCapture(event.pointerId);
    plot.setCursor({ left: origin, top: 0 });
  });
  over.addEventListener("pointermove", (event) => {
    if (origin === null) return;
    const [left, right] = stretch(event);
    plot.setSelect({ left, width: right - left, top: 0, height: over.clientHeight }, false);
  });
  over.addEventListener("pointercancel", finish);
  over.addEventListener("pointerup", (event) => {
    if (origin === null) return;
    const [left, right] = stretch(event);
    finish();
    if (right - left >= LEAST_DRAG) onDrag(plot.posToVal(left, "x"), plot.posToVal(right, "x"));
  });
}

/** Paints within the plot's area, with `x` and `y` turning times and values into the canvas's pixels. */
export function paint(plot, strokes) {
  const { ctx, bbox } = plot;
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  const [x, y] = ["x", "y"].map((scale) => (value) => plot.valToPos(value, scale, true));
  strokes({
    band(start, end, tone, alpha = 1) {
      Object.assign(ctx, { fillStyle: colour(tone), globalAlpha: alpha });
      ctx.fillRect(x(start), bbox.top, Math.max(x(end) - x(start), devicePixelRatio), bbox.height);
    },
    path(points, tone, dashed = false) {
      Object.assign(ctx, { strokeStyle: colour(tone), lineWidth: 1.5 * devicePixelRatio, globalAlpha: 1 });
      ctx.setLineDash(dashed ? [6 * devicePixelRatio, 4 * devicePixelRatio] : []);
      ctx.beginPath();
      points.forEach(([time, value]) => ctx.lineTo(x(time), y(value)));
      ctx.stroke();
    },
  });
  ctx.restore();
}
