// The address holds all that the page shows, so every choice is a link and the back button undoes it.

import { queryString } from "./api.js";
import { FIELDS } from "./dimensions.js";
import { sentence } from "./format.js";

/** The groupings, each of which is a filter too. */
export const DIMENSIONS = Object.fromEntries(Object.keys(FIELDS).map((name) => [name, sentence(name)]));
const FILTERS = { ...DIMENSIONS, error_type: "Error", estimated: "Estimated" };
const TAG = "tag:";
const PASSING = { cursor: "", call: "", call_at: "", call_tenant: "" };

export const all = (name) => new URLSearchParams(location.search).getAll(name).filter(Boolean);
export const one = (name) => all(name)[0] ?? "";

/** Returns the parameter if it is a key of `allowed`, and otherwise the first key. */
export const among = (name, allowed) => (Object.hasOwn(allowed, one(name)) ? one(name) : Object.keys(allowed)[0]);

export const tagged = (name) => TAG + name;
export const isTag = (name) => name.startsWith(TAG);
export const titleOf = (name) => (isTag(name) ? `Tag ${name.slice(TAG.length)}` : FILTERS[name]);

/** Returns the name of every filter, with the tags that the address has. */
export function filterNames() {
  const tags = [...new URLSearchParams(location.search).keys(), ...all("without")].filter(isTag);
  return [...Object.keys(FILTERS), ...new Set(tags)];
}

export const filters = () => Object.fromEntries([...filterNames(), "without"].map((name) => [name, all(name)]));

/** Returns this address with some parameters changed. The page of a list and the open call are not kept. */
export function href(changes) {
  const names = [...new URLSearchParams(location.search).keys()];
  return `?${queryString({ ...Object.fromEntries(names.map((name) => [name, all(name)])), ...PASSING, ...changes })}`;
}

/** Returns the changes that filter by these values, where null stands for having none. */
export function only(values) {
  const kept = all("without").filter((name) => !(name in values));
  return { ...values, without: [...kept, ...Object.keys(values).filter((name) => values[name] === null)] };
}

export function go(address, { replace = false } = {}) {
  if (new URL(address, location.href).search !== location.search) history[replace ? "replaceState" : "pushState"](null, "", address);
  dispatchEvent(new PopStateEvent("popstate"));
}

// A click anywhere in a row follows the row's first link, unless it selected text.
document.addEventListener("click", (event) => {
  if (event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
  const target = /** @type {Element} */ (event.target);
  const row = getSelection().isCollapsed ? target.closest("tbody tr") : null;
  const address = (target.closest("a") ?? row?.querySelector("a"))?.getAttribute("href");
  if (!address?.startsWith("?")) return;
  event.preventDefault();
  const stale = target.closest("[aria-busy]");
  go(stale ? href(difference(stale.getAttribute("data-drawn-for"), address)) : address);
});

/** A panel that is still loading has links from an earlier address, which must not undo the choices made since. */
function difference(earlier, later) {
  const [from, to] = [earlier, later].map((address) => new URLSearchParams(address));
  const changed = [...from.keys(), ...to.keys()].filter((name) => String(from.getAll(name)) !== String(to.getAll(name)));
  return Object.fromEntries(changed.map((name) => [name, to.getAll(name)]));
}
