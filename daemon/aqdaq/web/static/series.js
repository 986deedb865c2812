// A channel's chart and its range. Each new range is fetched, so that zooming in brings finer data.

import { call, figure } from "./api.js";
import { DAY, HOUR, MINUTE, draw, fromField, inWords, line, paint, toField } from "./chart.js";

const SHORTEST = 5 * MINUTE;
const LONGEST = 3660 * DAY;
// A limit this many times above the data would flatten them, and is left off the scale.
const FAR = 5;

export class SeriesView {
  /** `onDrag` takes the place of zooming. `onRange` hears of each range that is shown. */
  constructor({ onDrag, onRange, above }) {
    this.box = document.getElementById("chart");
    this.offset = Number(this.box.dataset.offset);
    Object.assign(this, { onDrag: onDrag ?? this.show.bind(this), onRange, above });
    const buttons = (name, act) => {
      for (const button of document.querySelectorAll(`button[data-${name}]`)) {
        button.addEventListener("click", () => act(Number(button.dataset[name]), this.end - this.start));
      }
    };
    buttons("hours", (hours) => this.showLast(hours * HOUR));
    buttons("move", (share, length) => this.showUpToNow(this.start + share * length, length));
    buttons("zoom", (factor, length) => this.showUpToNow(this.start + (length * (1 - factor)) / 2, length * factor));
    addEventListener("popstate", () => this.showAddressed());
  }

  /** The station's time, which the browser's clock need not agree with. */
  get now() {
    return Math.ceil((Number(this.box.dataset.now) + performance.now()) / MINUTE) * MINUTE;
  }

  get query() {
    return { from: toField(this.start, this.offset), to: toField(this.end, this.offset) };
  }

  showAddressed() {
    const asked = new URLSearchParams(location.search);
    const [start, end] = ["from", "to"].map((name) => fromField(asked.get(name), this.offset));
    if (start < end) this.show(start, end, false);
    else this.showLast(this.box.dataset.days * DAY, false);
  }

  showLast(length, remember = true) {
    this.show(this.now - length, this.now, remember);
  }

  showUpToNow(start, length) {
    const first = Math.min(start, Math.max(this.now, this.end) - length);
    this.show(first, first + length);
  }

  async show(start, end, remember = true) {
    this.end = Math.ceil(end / MINUTE) * MINUTE;
    this.start = Math.max(this.end - LONGEST, Math.min(this.end - SHORTEST, Math.floor(start / MINUTE) * MINUTE));
    const ranged = (href) => {
      const url = new URL(href);
      Object.entries(this.query).forEach(([name, time]) => url.searchParams.set(name, time));
      return url;
    };
    if (remember) history.pushState(null, "", ranged(location.href));
    document.querySelectorAll("a[data-keeps-range]").forEach((link) => (link.href = ranged(link.href)));
    for (const button of document.querySelectorAll("button[data-hours]")) {
      button.ariaPressed = button.dataset.hours * HOUR === this.end - this.start && this.now - this.end <= 5 * MINUTE;
    }
    this.loading?.abort();
    this.loading = new AbortController();
    this.onRange?.();
    const title = document.getElementById("shown");
    const chart = await this.load(this.box, this.box.dataset.channel, title);
    if (!chart) return;
    const means = `${chart.step === HOUR ? "hourly" : "minute"} means`;
    const what = chart.value.some((value) => value !== null) ? `${chart.thinned ? "lows and highs of " : ""}${means}` : "no valid data";
    title.textContent = `${inWords(chart.start, this.offset)} to ${inWords(chart.end, this.offset)}: ${what} in ${this.box.dataset.unit}`;
    for (const entry of document.querySelectorAll("#key [data-kind]")) {
      entry.hidden = !chart.periods.some((period) => period.kind === entry.dataset.kind);
    }
    const limits = Object.values(chart.limits).map((limit) => figure(limit));
    const textContent = `Limit of the monthly mean: ${limits.join(" to ")}`;
    Object.assign(document.querySelector("#key .limit"), { textContent, hidden: !limits.length });
  }

  /** Draws a channel's present range into `box`. What goes wrong is written into `title`. */
  async load(box, channel, title) {
    const { signal } = this.loading;
    const points = Math.max(200, Math.min(4000, Math.round(this.box.clientWidth * 1.5)));
    const url = `${this.box.dataset.api}/channels/${encodeURIComponent(channel)}/series?${new URLSearchParams({ ...this.query, points })}`;
    box.ariaBusy = "true";
    try {
      const chart = await call("GET", url, undefined, signal);
      const plot = draw(box, box === this.box ? this.#main(chart) : this.#plain(chart));
      if (box === this.box) Object.assign(this, { plot, step: chart.step });
      box.ariaBusy = null;
      return chart;
    } catch (error) {
      if (!signal.aborted) title.textContent = error.message;
      return null;
    }
  }

  #plain(chart) {
    const { start, end, step } = chart;
    return {
      offset: this.offset,
      start,
      end,
      series: [line(chart.channel, "busy")],
      // A mean is drawn at the middle of its interval, and named by its start.
      data: [chart.time.map((time) => time + step / 2), chart.value],
      timeLabel: (time) => (chart.time.includes(time - step / 2) ? time - step / 2 : time),
      onDrag: this.onDrag,
    };
  }

  #main(chart) {
    const plain = this.#plain(chart);
    const means = [plain.data[0], chart.raw, chart.value];
    const series = [line("Raw", "raw", { width: 1 }), line("Corrected", "accent")];
    const highest = Math.max(...chart.value.map(Math.abs));
    const limits = Object.values(chart.limits);
    return {
      ...plain,
      series: chart.readings ? [line("Readings", "edge", { width: 1 }), ...series] : series,
      data: chart.readings ? uPlot.join([withBreaks(chart.readings), means]) : means,
      reach: limits.filter((limit) => Math.abs(limit) <= FAR * highest),
      behind: (plot) => paint(plot, ({ band }) => chart.periods.forEach((each) => band(each.start, each.end, each.kind))),
      above: (plot) =>
        paint(plot, (pen) => {
          for (const limit of limits) pen.path([chart.start, chart.end].map((time) => [time, limit]), "bad", true);
          this.above?.(pen);
        }),
    };
  }
}

/** Readings as uPlot's columns, with the line broken where none came. */
function withBreaks({ time, value }) {
  const steps = time.slice(1).map((each, at) => each - time[at]);
  const usual = [...steps].sort((a, b) => a - b)[steps.length >> 1];
  const rows = time.flatMap((each, at) => [[each, value[at]], ...(steps[at] > 5 * usual ? [[each + 1, null]] : [])]);
  return [0, 1].map((column) => rows.map((row) => row[column]));
}
