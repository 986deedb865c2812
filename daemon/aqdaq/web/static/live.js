// Parts of a page that the server draws anew every few seconds. They are patched in place, so that focus stays.

const PATIENCE = 10000;
const regions = [...document.querySelectorAll("[data-live]")];
const newest = new Map();

function patch(old, fresh) {
  const wanted = [...fresh.childNodes];
  wanted.forEach((node, place) => {
    const kept = node.id ? [...old.children].find((child) => child.id === node.id) : old.childNodes[place];
    if (kept?.nodeName !== node.nodeName || kept.id !== node.id) {
      old.insertBefore(node, old.childNodes[place] ?? null);
      return;
    }
    // Moving it here would take its focus away.
    while (old.childNodes[place] !== kept) old.childNodes[place].remove();
    update(kept, node);
  });
  while (old.childNodes.length > wanted.length) old.lastChild.remove();
}

function update(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name) && name !== "aria-busy") old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  // A script draws what is inside these.
  if (!("own" in old.dataset)) patch(old, fresh);
}

async function refresh(region) {
  const turn = Symbol();
  newest.set(region, turn);
  let text = null;
  try {
    const response = await fetch(region.dataset.live, { signal: AbortSignal.timeout(PATIENCE) });
    if (response.status === 401) location.reload();
    if (response.ok) text = await response.text();
  } catch {
    // Told below.
  }
  if (newest.get(region) !== turn) return;
  document.getElementById("lost").hidden = text !== null;
  if (text === null) return;
  const template = document.createElement("template");
  template.innerHTML = text;
  patch(region, template.content);
  region.dispatchEvent(new Event("refreshed"));
}

export function refreshAll() {
  return Promise.all(regions.map(refresh));
}

async function keepFresh(region) {
  if (!document.hidden) await refresh(region);
  setTimeout(keepFresh, region.dataset.every * 1000, region);
}

regions.forEach(keepFresh);
document.addEventListener("visibilitychange", () => document.hidden || refreshAll());
