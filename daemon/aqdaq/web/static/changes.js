// The page of changes: an Undo button aims the one dialog at its revision.

document.addEventListener("click", ({ target }) => {
  const button = target.closest("button[data-undo]");
  if (!button) return;
  const dialog = document.getElementById("undo");
  const form = dialog.querySelector("form");
  form.reset();
  form.dataset.send = `POST ${button.dataset.undo}`;
  dialog.querySelector(".revision").textContent = button.dataset.revision;
  dialog.querySelector(".subject").textContent = button.dataset.why;
  dialog.showModal();
});
