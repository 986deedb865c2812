// A channel's chart and its time range. Each new range is fetched, so that zooming in brings finer data.

import { Alongside } from "./alongside.js";
import { call, formatNumber } from "./api.js";
import { line } from "./chart-series.js";
import { draw } from "./chart.js";
import { DAY, HOUR, MINUTE, formatTime, fromField, toField } from "./station-time.js";

const MIN_RANGE_MS = 5 * MINUTE;
const MAX_RANGE_MS = 3660 * DAY;
// A limit more than this many times the highest value would flatten the data, and is left off the scale.
const MAX_LIMIT_RATIO = 5;
// The line of readings is broken where none came for this many of their usual intervals.
const MAX_GAP_INTERVALS = 5;
// The colours of further channels in one chart. Any more get a chart each.
const OTHER_TONES = ["raw", "violet", "soft", "good"];

export class SeriesView {
  /**
   * Takes charge of the page's `#chart` and its buttons. All options may be left out.
   *
   * - `onDrag(start, end)` is called after a drag, in place of zooming.
   * - `onTap(time)` is called after a tap or a click, with a time in the nearest mean of the channel.
   * - `onRange()` is called whenever the range changes.
   * - `above(pen)` draws on top of the chart.
   */
  constructor({ onDrag, onTap, onRange, above }) {
    this.box = document.getElementById("chart");
    this.offset = Number(this.box.dataset.offset);
    this.onDrag = onDrag ?? ((start, end) => this.show(start, end));
    this.onTap = onTap;
    this.onRange = onRange;
    this.above = above;
    this.alongside = new Alongside(() => this.#load());
    onButtons("hours", (hours) => this.#showLast(hours * HOUR));
    onButtons("move", (share) => this.#showUpToNow(this.start + share * this.#lengthMs, this.#lengthMs));
    onButtons("zoom", (factor) => this.#zoom(factor));
    addEventListener("popstate", () => this.showAddressed());
  }

  /** The range as the API and the page's address take it. */
  get query() {
    return { from: toField(this.start, this.offset), to: toField(this.end, this.offset) };
  }

  /** Shows the range in the page's address, or else the page's default range. `around` asks for a margin. */
  showAddressed() {
    this.alongside.readAddress();
    const query = new URLSearchParams(location.search);
    const start = fromField(query.get("from"), this.offset);
    const end = fromField(query.get("to"), this.offset);
    const marginMs = query.has("around") ? (end - start) / 4 : 0;
    if (start < end) this.show(start - marginMs, end + marginMs, { addToHistory: false });
    else this.#showLast(this.box.dataset.days * DAY, { addToHistory: false });
  }

  /** Fetches and shows the time from `start` to `end`, widened to whole minutes. */
  async show(start, end, { addToHistory = true } = {}) {
    this.end = Math.ceil(end / MINUTE) * MINUTE;
    const lengthMs = this.end - Math.floor(start / MINUTE) * MINUTE;
    this.start = this.end - clamp(lengthMs, MIN_RANGE_MS, MAX_RANGE_MS);
    if (addToHistory) history.pushState(null, "", this.#withRange(location.href));
    this.#updateControls();

    this.onRange?.();
    await this.#load();
  }

  /** Fetches and draws the present range. Channels of the same unit share the chart, and others get one each. */
  async #load() {
    this.loading?.abort();
    this.loading = new AbortController();
    const others = this.alongside.chosen;
    const fetched = await this.#fetch([this.box.dataset.channel, ...others.map(({ name }) => name)]);
    if (!fetched) return;
    const [data, ...otherData] = fetched;
    const fitting = otherData.filter((other, index) => others[index].isChannel && other.unit === data.unit);
    const together = fitting.slice(0, OTHER_TONES.length);
    this.step = data.step;
    this.plot = draw(this.box, this.#mainContent(data, together));
    document.getElementById("shown").textContent = this.#describe(data);
    updateKey(data);
    const apart = otherData.filter((other) => !together.includes(other));
    this.alongside.showPanels(apart, (box, other) => draw(box, this.#content(other, [meansLine(other, "busy")])));
  }

  /** The station's time, which the browser's clock need not agree with. */
  get #now() {
    return Math.ceil((Number(this.box.dataset.now) + performance.now()) / MINUTE) * MINUTE;
  }

  get #lengthMs() {
    return this.end - this.start;
  }

  #showLast(lengthMs, options) {
    const now = this.#now;
    this.show(now - lengthMs, now, options);
  }

  #zoom(factor) {
    const middle = (this.start + this.end) / 2;
    const lengthMs = factor * this.#lengthMs;
    this.#showUpToNow(middle - lengthMs / 2, lengthMs);
  }

  /** Shows a range, moved back if it would reach further into the future than the present one. */
  #showUpToNow(start, lengthMs) {
    const latestEnd = Math.max(this.#now, this.end);
    const end = Math.min(start + lengthMs, latestEnd);
    this.show(end - lengthMs, end);
  }

  #withRange(address) {
    const url = new URL(address);
    url.searchParams.delete("around");
    for (const [name, time] of Object.entries(this.query)) url.searchParams.set(name, time);
    return url;
  }

  #updateControls() {
    for (const link of document.querySelectorAll("a[data-keeps-range]")) link.href = this.#withRange(link.href);
    const endsNow = this.#now - this.end <= 5 * MINUTE;
    for (const button of document.querySelectorAll("button[data-hours]")) {
      button.ariaPressed = endsNow && button.dataset.hours * HOUR === this.#lengthMs;
    }
  }

  /** Returns each channel's data for the present range. On an error, writes it above the chart and returns null. */
  async #fetch(channels) {
    const { signal } = this.loading;
    const points = clamp(Math.round(1.5 * this.box.clientWidth), 200, 4000);
    const query = new URLSearchParams({ ...this.query, points });
    const urls = channels.map((name) => `${this.box.dataset.api}/channels/${encodeURIComponent(name)}/series?${query}`);
    this.box.ariaBusy = "true";
    try {
      const allData = await Promise.all(urls.map((url) => call("GET", url, undefined, signal)));
      this.box.ariaBusy = null;
      return allData;
    } catch (error) {
      if (!signal.aborted) document.getElementById("shown").textContent = error.message;
      return null;
    }
  }

  #content(data, series) {
    return { start: data.start, end: data.end, offsetMs: this.offset, series, onDrag: this.onDrag };
  }

  #mainContent(data, together) {
    const series = together.length ? linesTogether(data, together) : linesOfOne(data);
    const highest = Math.max(...data.value.map(Math.abs));
    const limits = Object.values(data.limits);
    return {
      ...this.#content(data, series),
      onTap: (time) => this.onTap?.(Math.min(time, this.#now - MINUTE)),
      mustShow: limits.filter((limit) => Math.abs(limit) <= MAX_LIMIT_RATIO * highest),
      behind: (pen) => {
        for (const period of data.periods) pen.band(period.start, period.end, period.kind);
      },
      above: (pen) => {
        for (const limit of limits) {
          const ends = [data.start, data.end].map((time) => ({ time, value: limit }));
          pen.path(ends, "bad", { dashed: true });
        }
        this.above?.(pen);
      },
    };
  }

  #describe(data) {
    let subject = data.step === HOUR ? "hourly means" : "minute means";
    if (data.thinned) subject = `lows and highs of ${subject}`;
    if (data.value.every((value) => value === null)) subject = "no valid data";
    const range = `${formatTime(data.start, this.offset)} to ${formatTime(data.end, this.offset)}`;
    return `${range}: ${subject} in ${this.box.dataset.unit}`;
  }
}

/** Calls `action` with the number in `data-NAME` when a button that has that attribute is pressed. */
function onButtons(name, action) {
  for (const button of document.querySelectorAll(`button[data-${name}]`)) {
    button.addEventListener("click", () => action(Number(button.dataset[name])));
  }
}

function clamp(value, min, max) {
  return Math.min(Math.max(value, min), max);
}

/** Makes the key under the chart list only the shadings and limits that the data have. */
function updateKey(data) {
  for (const entry of document.querySelectorAll("#key [data-kind]")) {
    entry.hidden = !data.periods.some((period) => period.kind === entry.dataset.kind);
  }
  const limits = Object.values(data.limits).map((limit) => formatNumber(limit));
  const limitEntry = document.querySelector("#key .limit");
  limitEntry.textContent = `Limit value for the mean: ${limits.join(" to ")}`;
  limitEntry.hidden = limits.length === 0;
}

function meansLine(data, tone, label = data.channel) {
  return line(label, tone, data.time, data.value, { intervalMs: data.step });
}

/** Makes the lines of a channel that is shown alone: its readings, and its means before and after correction. */
function linesOfOne(data) {
  const raw = line("Raw", "raw", data.time, data.raw, { intervalMs: data.step, thin: true });
  const lines = [raw, meansLine(data, "accent", "Corrected")];
  return data.readings ? [readingsLine(data.readings), ...lines] : lines;
}

/** Makes a line of corrected means for each channel. Where it has none, a thin line shows any raw means. */
function linesTogether(data, others) {
  const tones = ["accent", ...OTHER_TONES];
  return [data, ...others].flatMap((one, index) => {
    const lines = [meansLine(one, tones[index])];
    const leftOut = one.raw.map((raw, position) => (one.value[position] === null ? raw : null));
    if (leftOut.some((raw) => raw !== null)) {
      lines.push(line(`${one.channel} raw`, tones[index], one.time, leftOut, { intervalMs: one.step, thin: true }));
    }
    return lines;
  });
}

/** Makes the line of single readings, with a gap wherever the analyzer gave none. */
function readingsLine(readings) {
  const intervalsMs = readings.time.slice(1).map((time, index) => time - readings.time[index]);
  const medianMs = intervalsMs.toSorted((a, b) => a - b)[Math.floor(intervalsMs.length / 2)];
  const times = [];
  const values = [];
  for (const [index, time] of readings.time.entries()) {
    times.push(time);
    values.push(readings.value[index]);
    if (intervalsMs[index] > MAX_GAP_INTERVALS * medianMs) {
      times.push(time + medianMs);
      values.push(null);
    }
  }
  return line("Readings", "edge", times, values, { thin: true });
}
