// The channel page: its chart, and the forms that follow its range.

import { showExplanation } from "./explanation.js";
import { SeriesView } from "./series.js";
import { fromField } from "./station-time.js";

const view = new SeriesView({ onRange, onTap: (time) => showExplanation(time, view.offset) });

function onRange() {
  for (const [name, time] of Object.entries(view.query)) {
    for (const field of document.querySelectorAll(`input[name=${name}]`)) field.value = time;
  }
}

const rangeForm = document.getElementById("range");
rangeForm.addEventListener("submit", (event) => {
  event.preventDefault();
  const from = fromField(rangeForm.elements.from.value, view.offset);
  const to = fromField(rangeForm.elements.to.value, view.offset);
  view.show(Math.min(from, to), Math.max(from, to));
  view.box.scrollIntoView({ block: "center" });
});

view.showAddressed();
