// Talking to the API, and telling the operator how it went.

/** The answer as JSON. A refusal is thrown, in the server's own words. */
export async function call(method, url, body, signal) {
  const headers = { "X-CSRF-Token": document.querySelector("meta[name=csrf]").content };
  if (body) headers["Content-Type"] = "application/json";
  let response;
  try {
    response = await fetch(url, { method, headers, body: body && JSON.stringify(body), signal });
  } catch (error) {
    if (signal?.aborted) throw error;
    throw new Error("No answer from the server. Check the connection, and look whether it took effect.");
  }
  if (response.status === 401) location.reload();
  if (response.ok) return response.status === 204 ? null : response.json();
  const { detail } = await response.json().catch(() => ({ detail: `The server answered ${response.status}.` }));
  throw new Error(detail);
}

let fading;

export function toast(text, tone = "") {
  const box = document.getElementById("toast");
  box.textContent = text;
  box.className = `toast ${tone}`;
  clearTimeout(fading);
  fading = setTimeout(() => (box.textContent = ""), tone === "bad" ? 12000 : 5000);
}

/** Runs `work` once, however often a cold finger hits the button. */
export async function whileBusy(button, work, complain = (text) => toast(text, "bad")) {
  if (button.ariaBusy === "true") return;
  button.ariaBusy = "true";
  try {
    await work();
  } catch (error) {
    complain(error.message);
  } finally {
    button.ariaBusy = null;
  }
}

/** A new element. Strings among its children stay text. */
export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

export function figure(value, digits = 4) {
  if (value == null) return "–";
  return value.toLocaleString("en", { maximumSignificantDigits: digits, useGrouping: false }).replace("-", "−");
}
