// The other channels and the diagnostics that a chart shows over the same range. The page's address holds the channels.

import { make } from "./api.js";

const PARAMETER = "with";

export class Alongside {
  #checkboxes = [...document.querySelectorAll(`input[name=${PARAMETER}], input[name=diagnostic]`)];
  /** The title and chart of each one that has a chart of its own, by its name. */
  #panels = new Map();

  /** `onChange` is called when one is ticked or unticked. */
  constructor(onChange) {
    for (const checkbox of this.#checkboxes) {
      checkbox.addEventListener("change", () => {
        this.#writeAddress();
        onChange();
      });
    }
  }

  /** The ticked ones, each as { name, isChannel }. */
  get chosen() {
    const ticked = this.#checkboxes.filter((checkbox) => checkbox.checked);
    return ticked.map((checkbox) => ({ name: checkbox.value, isChannel: checkbox.name === PARAMETER }));
  }

  /** Ticks the channels that the page's address names. */
  readAddress() {
    const names = new URLSearchParams(location.search).getAll(PARAMETER);
    for (const checkbox of this.#checkboxes) {
      if (checkbox.name === PARAMETER) checkbox.checked = names.includes(checkbox.value);
    }
  }

  /** Gives each of these series a small chart of its own, which `drawInto(box, data)` fills. Removes the others. */
  showPanels(allData, drawInto) {
    for (const [name, panel] of this.#panels) {
      if (allData.some((data) => data.channel === name)) continue;
      panel.remove();
      this.#panels.delete(name);
    }
    for (const data of allData) {
      if (!this.#panels.has(data.channel)) {
        this.#panels.set(data.channel, make("div", "", make("p", "chart-title"), make("div", "chart small")));
        document.getElementById("alongside").append(this.#panels.get(data.channel));
      }
      const [title, box] = this.#panels.get(data.channel).children;
      box.hidden = data.value.every((value) => value === null);
      drawInto(box, data);
      const remark = box.hidden ? " has no data in this range." : ` ${data.unit}`;
      title.replaceChildren(make("strong", "", data.channel), remark);
    }
  }

  #writeAddress() {
    const url = new URL(location.href);
    url.searchParams.delete(PARAMETER);
    for (const { name, isChannel } of this.chosen) {
      if (isChannel) url.searchParams.append(PARAMETER, name);
    }
    history.replaceState(null, "", url);
  }
}
