// A chart of values against station time. This file puts its axes, series, legend and pointer together.

import { make } from "./api.js";
import { timeTicks, valueRange, valueTicks } from "./chart-axes.js";
import { Legend } from "./chart-legend.js";
import { Pen, makeSvg } from "./chart-pen.js";
import { watchPointer } from "./chart-pointer.js";
import { readingAt } from "./chart-series.js";
import { formatTime } from "./station-time.js";

const MIN_TIME_STEP_PX = 75;
const MIN_VALUE_STEP_PX = 26;
// With room for fewer steps, an axis could be left with a single label.
const MIN_STEPS = 4;

/** The chart in each `.chart` element. */
const charts = new WeakMap();

/**
 * Draws a chart into the element `box`, or gives new content to the chart that is there. Returns the chart.
 *
 * `content` has:
 * - `start`, `end`: the time range, in milliseconds since 1970 UTC.
 * - `offsetMs`: how far the station's clock is ahead of UTC.
 * - `series`: what `line` and `dots` of chart-series.js make. The last is drawn on top.
 * - `mustShow` (optional): further values that the axis must include, such as limits.
 * - `behind(pen)`, `above(pen)` (optional): draw bands and lines behind and above the series. See chart-pen.js.
 * - `onDrag(start, end)` (optional): is called with the times that the user has dragged across.
 * - `onTap(time)` (optional): is called with the time of the point that the user has tapped.
 */
export function draw(box, content) {
  if (!charts.has(box)) charts.set(box, new Chart(box));
  const chart = charts.get(box);
  chart.setContent(content);
  return chart;
}

class Chart {
  #area = make("div", "plot-area");
  #axesLayer = makeSvg("g");
  // An inner <svg> cuts off what lies outside the plot.
  #dataLayer = makeSvg("svg", { class: "plot-data" });
  #selectionLayer = makeSvg("g", { class: "plot-selection" });
  #cursorLayer = makeSvg("g");
  #legend = new Legend(() => this.redraw());
  #content;
  #scale = null;
  /** A share of the plot's width, or null while there is no cursor. */
  #cursorPosition = null;

  constructor(box) {
    const svg = makeSvg("svg", { role: "img", "aria-label": "Chart" });
    svg.append(this.#axesLayer, this.#dataLayer, this.#selectionLayer, this.#cursorLayer);
    this.#area.append(svg);
    const plot = make("div", "plot", this.#area);
    box.replaceChildren(plot, this.#legend.element);

    new ResizeObserver(() => this.redraw()).observe(plot);
    watchPointer(this.#area, {
      onPoint: (position) => this.#moveCursors(position),
      onTapped: (position) => this.#content.onTap?.(this.#timeOfPointAt(position)),
      onDragging: (range) => this.#drawSelection(range),
      onDragged: ([left, right]) => this.#content.onDrag?.(this.#timeAt(left), this.#timeAt(right)),
    });
  }

  setContent(content) {
    // In another range, the cursor would be on a time that nobody pointed at.
    if (content.start !== this.#content?.start) this.#cursorPosition = null;
    this.#content = content;
    this.#legend.list(content.series);
    this.redraw();
  }

  /** Draws the chart again, at its present size. */
  redraw() {
    // A hidden chart has no size. It is drawn when it appears.
    if (!this.#area.clientHeight) return;
    const { mustShow = [], behind, above } = this.#content;
    const values = this.#shownSeries.flatMap((series) => series.points.map((point) => point.value));
    const [low, high] = valueRange([...values, ...mustShow]);
    this.#drawAxes(low, high);

    const pen = new Pen(this.#dataLayer, this.#scale);
    behind?.(pen);
    for (const series of this.#shownSeries) pen.series(series);
    above?.(pen);
    this.#drawCursor();
  }

  get #shownSeries() {
    return this.#content.series.filter((series) => this.#legend.isShown(series));
  }

  #timeAt(position) {
    const { start, end } = this.#content;
    return start + position * (end - start);
  }

  /** Returns the time of the point that the cursor shows at a position, or else that of the position itself. */
  #timeOfPointAt(position) {
    const time = this.#timeAt(position);
    return readingAt(this.#shownSeries, time)?.time ?? time;
  }

  /** Draws the axes, and sets the scale that goes with them. */
  #drawAxes(low, high) {
    const { start, end, offsetMs } = this.#content;
    const height = this.#area.clientHeight;
    const yTicks = valueTicks(low, high, Math.max(MIN_STEPS, height / MIN_VALUE_STEP_PX));
    // Long labels take room from the plot, so its width is only known after this.
    this.#area.style.setProperty("--label-length", Math.max(...yTicks.map((tick) => tick.label.length)));
    const width = this.#area.clientWidth;
    const xTicks = timeTicks(start, end, Math.max(MIN_STEPS, width / MIN_TIME_STEP_PX), offsetMs);

    this.#scale = {
      width,
      height,
      x: (time) => (width * (time - start)) / (end - start),
      y: (value) => (height * (high - value)) / (high - low),
    };
    new Pen(this.#axesLayer, this.#scale).axes(xTicks, yTicks);
  }

  /** Moves the cursor of every chart on the page that shows the same time range, this one included. */
  #moveCursors(position) {
    const { start, end } = this.#content;
    for (const box of document.querySelectorAll(".chart")) {
      const chart = charts.get(box);
      if (!chart?.#scale || chart.#content.start !== start || chart.#content.end !== end) continue;
      chart.#cursorPosition = position;
      chart.#drawCursor();
    }
  }

  #drawCursor() {
    const pen = new Pen(this.#cursorLayer, this.#scale);
    this.#legend.showValues("", new Map());
    if (this.#cursorPosition === null) return;
    const time = this.#timeAt(this.#cursorPosition);
    pen.cursor(time);

    const reading = readingAt(this.#shownSeries, time);
    if (!reading) return;
    for (const [series, point] of reading.points) pen.dots([point], series.tone);
    this.#legend.showValues(formatTime(reading.time, this.#content.offsetMs), reading.points);
  }

  #drawSelection(range) {
    const pen = new Pen(this.#selectionLayer, this.#scale);
    if (!range || !this.#content.onDrag) return;
    const [left, right] = range;
    pen.band(this.#timeAt(left), this.#timeAt(right), "accent", 0.22);
  }
}
