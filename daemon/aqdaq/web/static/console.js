// What every page has: the theme, buttons and forms that call the API, and live parts.

import { call, toast, whileBusy } from "./api.js";
import { setUpForm } from "./forms.js";
import { refreshAll } from "./live.js";
import { follow, isRequest } from "./requests.js";

document.getElementById("theme").addEventListener("click", () => {
  const root = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const current = root.dataset.theme || system;
  const other = current === "dark" ? "light" : "dark";
  root.dataset.theme = other === system ? "" : other;
  localStorage.setItem("theme", root.dataset.theme);
});

// The second half of a double tap would hit the button that replaces the first one, such as Abort after Start.
const DOUBLE_TAP_MS = 400;
let lastTap = -Infinity;

// <button data-send="POST /url" data-kind="x"> sends its other data as the body.
document.addEventListener("click", ({ target, timeStamp }) => {
  target.closest("[data-close]")?.closest("dialog").close();
  const button = target.closest("button[data-send]");
  if (!button) return;
  const { send, ...body } = button.dataset;
  if (timeStamp - lastTap < DOUBLE_TAP_MS) return;
  lastTap = timeStamp;
  const card = button.closest("article");
  whileBusy(button, async () => {
    const [method, url] = send.split(" ");
    const answer = await call(method, url, Object.keys(body).length ? body : undefined);
    if (isRequest(answer)) follow(answer);
    await refreshAll();
    if (!button.isConnected) card?.querySelector("button")?.focus({ preventScroll: true });
  });
});

document.getElementById("try-notifications")?.addEventListener("click", ({ target }) =>
  whileBusy(target, async () => {
    const results = await call("POST", "/api/v1/alarms/test");
    const failed = results.filter((result) => result.error);
    const messages = failed.map(({ recipient, error }) => `Recipient ${recipient}: ${error}`);
    if (messages.length) throw new Error(messages.join(" "));
    toast("The test message was sent to every recipient.", "good");
  }),
);

document.querySelectorAll("form[data-done]").forEach(setUpForm);

// A form that was saved has reloaded the page, and left its message here.
const doneMessage = sessionStorage.getItem("done");
if (doneMessage) toast(doneMessage, "good");
sessionStorage.removeItem("done");
