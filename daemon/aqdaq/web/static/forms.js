// Forms that call the API: <form data-send="POST /url" data-done="The message once it is saved.">.

import { call, formatNumber, make, whileBusy } from "./api.js";
import { followAfterReload, isRequest } from "./requests.js";

/** Sends the form's fields as JSON. With a `data-save` button, the first press shows a dry run and the second saves. */
export function setUpForm(form) {
  const button = form.querySelector("button");
  const problem = form.querySelector(".problem");
  const effect = form.querySelector(".effect");
  const label = button.textContent;
  // Only a body that the user has seen the dry run of is saved.
  let previewedBody = null;
  // A hub's dry run says which state of the data it saw. The station refuses the edit if they have changed since.
  let basis = null;

  function startOver() {
    previewedBody = null;
    basis = null;
    button.textContent = label;
    problem.textContent = "";
    effect?.replaceChildren();
  }

  async function submit() {
    const [method, url] = form.dataset.send.split(" ");
    const body = bodyOf(form);
    if (button.dataset.save && previewedBody !== JSON.stringify(body)) {
      startOver();
      const dryRun = await call(method, `${url}?dry_run=true`, body);
      effect.replaceChildren(...describeDryRun(dryRun));
      previewedBody = JSON.stringify(body);
      basis = dryRun.basis;
      button.textContent = button.dataset.save;
      button.scrollIntoView({ block: "nearest" });
      return;
    }
    const answer = await call(method, basis ? `${url}?basis=${basis}` : url, body);
    form.reset();
    if (isRequest(answer)) followAfterReload(answer, form.dataset.done);
    else sessionStorage.setItem("done", form.dataset.done);
    location.reload();
  }

  form.addEventListener("input", startOver);
  form.addEventListener("reset", startOver);
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    whileBusy(button, submit, (text) => (problem.textContent = text));
  });
}

/** Collects a form's fields, leaving out the empty ones. A field named "values.NO" goes into the object `values`. */
function bodyOf(form) {
  const body = {};
  for (const field of form.querySelectorAll("[name]")) {
    const isEmpty = field.value === "" || (field.type === "radio" && !field.checked);
    if (field.type === "checkbox") put(body, field.name, field.checked);
    else if (!isEmpty) put(body, field.name, field.type === "number" ? field.valueAsNumber : field.value);
  }
  return body;
}

function put(body, name, value) {
  const [key, ...rest] = name.split(".");
  body[key] = rest.length ? { ...body[key], [rest.join(".")]: value } : value;
}

function describeDryRun({ hours, notes, months, estimate }) {
  const elements = [make("p", "", make("strong", "", describeHours(hours, estimate)))];
  if (months.length) elements.push(monthsTable(months));
  for (const note of [...notes, "Nothing is saved yet."]) elements.push(make("p", "hint", note));
  return elements;
}

function describeHours(hours, isEstimate) {
  const counts = Object.entries(hours).map(([name, { count }]) => `${count} hour${count > 1 ? "s" : ""} of ${name}`);
  if (!counts.length && isEstimate) return "The hub cannot tell which hours this changes.";
  return counts.length ? `This changes ${counts.join(", ")}.` : "This changes no hourly mean.";
}

function monthsTable(months) {
  const head = make("tr", "", make("th", "", "Month"), make("th", "n", "Mean"), make("th", "n", "Capture"));
  const rows = months.map(({ before, after }) =>
    make(
      "tr",
      "",
      make("th", "", after.channel, make("p", "hint", after.month)),
      changeCell(formatNumber(before.mean), formatNumber(after.mean)),
      changeCell(formatPercent(before.capture), formatPercent(after.capture)),
    ),
  );
  return make("table", "", make("thead", "", head), make("tbody", "", ...rows));
}

function changeCell(before, after) {
  return make("td", "n", `${before} → `, make("strong", "", after));
}

function formatPercent(fraction) {
  return fraction == null ? "–" : `${(100 * fraction).toFixed(1)}\u00a0%`;
}
