// The month's review: a tap on an action opens the dialog with that decision filled in, and asks for the reason.

const dialog = document.getElementById("settle");

document.addEventListener("click", ({ target }) => {
  const button = target.closest("button[data-settles]");
  if (!button) return;
  const form = dialog.querySelector("form");
  const decision = JSON.parse(button.dataset.settles);
  form.reset();
  for (const [name, value] of Object.entries(decision)) form.querySelector(`[name=${name}]`).value = value;
  document.getElementById("settle-title").textContent = button.textContent;
  document.getElementById("settle-text").textContent = button.dataset.text;
  document.getElementById("null-code").hidden = decision.action !== "invalid";

  // Only the person knows when the analyzer was recalibrated.
  const needsTime = decision.action === "adjusted";
  document.getElementById("settle-at").hidden = !needsTime;
  Object.assign(form.elements.at, { required: needsTime, min: decision.from.slice(0, 16), max: button.dataset.until });
  dialog.showModal();
});
