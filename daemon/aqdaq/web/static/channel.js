// The channel page: its chart, the diagnostics alongside, and the forms that follow its range.

import { make } from "./api.js";
import { fromField } from "./chart.js";
import { SeriesView } from "./series.js";

const view = new SeriesView({ onRange });
const alongside = new Map();
const choices = [...document.querySelectorAll("[name=diagnostic]")];

function onRange() {
  for (const [name, time] of Object.entries(view.query)) {
    document.querySelectorAll(`input[name=${name}]`).forEach((field) => (field.value = time));
  }
  choices.forEach(showDiagnostic);
}

async function showDiagnostic({ checked, value: name }) {
  if (!checked) {
    alongside.get(name)?.remove();
    alongside.delete(name);
    return;
  }
  if (!alongside.has(name)) {
    alongside.set(name, make("div", "", make("p", "chart-title", name), make("div", "chart small")));
    document.getElementById("alongside").append(alongside.get(name));
  }
  const [title, box] = alongside.get(name).children;
  const chart = await view.load(box, name, title);
  if (!chart) return;
  box.hidden = chart.value.every((value) => value === null);
  title.replaceChildren(make("strong", "", name), box.hidden ? " has no data in this range." : ` ${chart.unit}`);
}

choices.forEach((choice) => choice.addEventListener("change", () => showDiagnostic(choice)));

const range = document.getElementById("range");
range.addEventListener("submit", (event) => {
  event.preventDefault();
  const times = ["from", "to"].map((name) => fromField(range.elements[name].value, view.offset));
  view.show(Math.min(...times), Math.max(...times));
  view.box.scrollIntoView({ block: "center" });
});

view.showAddressed();
