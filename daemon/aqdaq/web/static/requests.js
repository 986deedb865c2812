// On a hub's page of a station: follows the request that was last made, and shows what becomes of it.

import { call, make } from "./api.js";

const POLL_MS = 2000;
const banner = document.getElementById("request");
const storageKey = `request to ${banner?.dataset.station}`;
let timer;
let isUserBusy = false;

/** Tells whether the server has only queued what was asked. A station's own answers have no `url`. */
export function isRequest(answer) {
  return Boolean(banner) && answer?.state === "queued" && "url" in answer;
}

/** Follows a request on the station's next page. `doneMessage` is shown once the station has carried it out. */
export function followAfterReload({ url }, doneMessage) {
  sessionStorage.setItem(storageKey, JSON.stringify({ url, doneMessage }));
}

/** Shows a request's state until it is settled. */
export function follow(request, doneMessage) {
  clearTimeout(timer);
  const { station } = banner.dataset;
  if (request.state === "queued") {
    followAfterReload(request, doneMessage);
    show("busy", `Request ${request.id} is queued. ${station} fetches it with its next upload.`);
    timer = setTimeout(refresh, POLL_MS);
    return;
  }
  sessionStorage.removeItem(storageKey);
  if (request.state !== "done") {
    show("bad", `Request ${request.id} is ${request.state}: ${request.reason}`);
  } else if (!doneMessage) {
    show("good", request.effect.notes.join(" "));
  } else if (isUserBusy || document.querySelector("dialog[open]")) {
    show("good", `${doneMessage} Reload this page to see it.`);
  } else {
    sessionStorage.setItem("done", doneMessage);
    location.reload();
  }
}

function show(tone, text) {
  // A screen reader would announce the same text again.
  if (banner.dataset.text === text) return;
  banner.dataset.text = text;
  const link = make("a", "", "See all requests");
  link.href = banner.dataset.list;
  banner.className = `banner ${tone}`;
  banner.replaceChildren(make("span", "", `${text} `, link));
  banner.hidden = false;
}

async function refresh() {
  const followed = JSON.parse(sessionStorage.getItem(storageKey));
  if (!followed) return;
  try {
    follow(await call("GET", followed.url), followed.doneMessage);
  } catch {
    timer = setTimeout(refresh, 5 * POLL_MS);
  }
}

if (banner) {
  // A reload would lose what has been typed.
  document.addEventListener("input", () => (isUserBusy = true));
  refresh();
}
