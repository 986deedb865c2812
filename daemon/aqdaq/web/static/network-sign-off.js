// The hub's monthly table: signs off many stations' months. The first press shows which, and the second asks those.

import { call, make, whileBusy } from "./api.js";

const dialog = document.getElementById("sign-off");
const form = dialog.querySelector("form");
const button = form.querySelector("button");
const effect = form.querySelector(".effect");
const problem = form.querySelector(".problem");
const label = button.textContent;
// Only the stations that the user has seen listed are asked.
let cleanStations = [];

function startOver() {
  cleanStations = [];
  button.textContent = label;
  problem.textContent = "";
  effect.replaceChildren();
}

async function submit() {
  const body = Object.fromEntries(new FormData(form));
  if (cleanStations.length) {
    const result = await call("POST", form.dataset.url, { ...body, stations: cleanStations });
    startOver();
    const link = make("a", "", "See their answers");
    link.href = "/requests";
    show(result, "Asked to sign", make("p", "", "Each signs with its next upload. ", link));
    return;
  }
  startOver();
  const result = await call("POST", `${form.dataset.url}?dry_run=true`, body);
  cleanStations = result.asked.map(({ station }) => station);
  show(result, "Clean", make("p", "hint", "Nothing is asked yet."));
  if (cleanStations.length) button.textContent = `Sign off ${counted(cleanStations)}`;
  button.scrollIntoView({ block: "nearest" });
}

function show({ asked, skipped }, title, last) {
  const names = asked.map(({ station }) => station).join(", ");
  effect.append(make("p", "", make("strong", "", `${title}: ${counted(asked)}. `), names));
  for (const { station, reason } of skipped) {
    effect.append(make("p", "hint", make("strong", "", `Skipped ${station}: `), reason));
  }
  effect.append(last);
}

function counted(stations) {
  return `${stations.length} station${stations.length === 1 ? "" : "s"}`;
}

document.getElementById("open-sign-off").addEventListener("click", () => {
  startOver();
  dialog.showModal();
});
form.addEventListener("input", startOver);
form.addEventListener("submit", (event) => {
  event.preventDefault();
  whileBusy(button, submit, (text) => (problem.textContent = text));
});
