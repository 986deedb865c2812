// <button data-opens="ID" data-fields='{"name": "value"}'> fills in the form with that id, or in that dialog, and shows it.

document.addEventListener("click", ({ target }) => {
  const button = target.closest("button[data-opens]");
  if (!button) return;
  const opened = document.getElementById(button.dataset.opens);
  const form = opened.querySelector("form") ?? opened;
  form.reset();
  for (const [name, value] of Object.entries(JSON.parse(button.dataset.fields ?? "{}"))) {
    if (form.elements[name]) form.elements[name].value = value;
  }
  form.dispatchEvent(new Event("input"));
  // The reason is the last field. Focusing it brings a page's form into view, but would scroll a dialog past its title.
  if (opened.showModal) opened.showModal();
  else if (button.dataset.fields) form.elements.reason?.focus();
});

// The form starts set to void the checks. Someone who types a span gas value wants the third choice instead.
document.querySelector("#amend-range [name=span_reference]")?.addEventListener("input", ({ target }) => {
  const { decision } = target.form.elements;
  if (decision.value === "void") decision[2].checked = true;
});
