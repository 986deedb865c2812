// Shows how an hour came about, under the chart in which it was tapped.

import { toast } from "./api.js";
import { toField } from "./station-time.js";

let loading;

/** Fetches the page of the hour that holds `time`, and shows its content in the element `#explanation`. */
export async function showExplanation(time, offsetMs) {
  const box = document.getElementById("explanation");
  loading?.abort();
  loading = new AbortController();
  const { signal } = loading;
  box.ariaBusy = "true";
  try {
    const query = new URLSearchParams({ time: toField(time, offsetMs) });
    const response = await fetch(`${box.dataset.page}?${query}`, { signal });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    const content = page.getElementById("hour");
    if (content) box.replaceChildren(content);
    else toast("That hour cannot be explained now. Reload the page, and try again.", "bad");
  } catch {
    if (signal.aborted) return;
    toast("The server is not responding.", "bad");
  }
  box.ariaBusy = null;
  box.querySelector(".heading")?.scrollIntoView({ block: "nearest", behavior: "smooth" });
}
