// The tabs, the period, the zone and the filters' chips. They show the address, and change it.

import { DIMENSIONS, all, among, filterNames, go, href, one, only, titleOf } from "./address.js";
import { nameOf } from "./card.js";
import { byId, element, fill, link, options } from "./dom.js";
import { NO_RANGE, PERIODS, chosenPeriod, describe, during } from "./periods.js";

const TABS = { overview: "Overview", cache: "Cache", calls: "Calls", failures: "Failures", budgets: "Budgets", quality: "Data quality", live: "Live" };
const OF_NOW = ["live", "budgets"]; // these views follow only the tenant
const TYPING_MS = 400;
const [period, zone, filterName] = ["period", "zone", "filter-name"].map((id) => byId(id, HTMLSelectElement));
const [first, last, filterValue] = ["first-day", "last-day", "filter-value"].map((id) => byId(id, HTMLInputElement));

export const chosenView = () => among("view", TABS);

/** `frame` is the gateway's reading of the chosen time, once it has given one. */
export function showControls(frame) {
  const tab = ([view, title]) =>
    element("a", { href: href({ view, status: "", more: "" }), ariaCurrent: view === chosenView() ? "page" : null }, title);
  fill(byId("tabs"), Object.entries(TABS).map(tab));
  document.title = `${TABS[chosenView()]} · bardo-gateway`;
  period.value = chosenPeriod();
  for (const control of [period, first, last]) control.hidden = OF_NOW.includes(chosenView());
  if (![...zone.options].some(({ value }) => value === one("tz"))) zone.append(element("option", {}, one("tz")));
  zone.value = one("tz");
  if (!isTyping) [first.value, last.value] = [frame?.first_day ?? "", frame?.last_day ?? ""];
  const less = (name, value) => ({ [name]: all(name).filter((other) => other !== value) });
  const chips = [
    ...(period.value === "custom" ? [chip("Time", frame ? describe(frame) : "…", NO_RANGE, "time")] : []),
    ...filterNames().flatMap((name) => [
      ...all(name).map((value) => chip(titleOf(name), value, less(name, value), name)),
      ...(all("without").includes(name) ? [chip(titleOf(name), null, less("without", name), name)] : []),
    ]),
  ];
  const nothing = Object.fromEntries([...filterNames(), "without", ...Object.keys(NO_RANGE)].map((name) => [name, ""]));
  fill(byId("chips"), chips.length > 1 ? [...chips, link(href(nothing), "Clear all")] : chips);
}

function chip(title, value, removal, filter) {
  const isIdle = OF_NOW.includes(chosenView()) && filter !== "tenant";
  const ariaLabel = `Remove the filter ${title}: ${value ?? "none"}`;
  const traits = { href: href(removal), className: isIdle ? "chip idle" : "chip", ariaLabel, title: isIdle ? "It does not apply to this view" : "" };
  return element("a", traits, element("small", {}, title), nameOf(value), "×");
}

/** Adds tags to a list of groupings. None is taken away again, since it may be the chosen one. */
export function offer(tags, select = filterName) {
  const missing = tags.filter((tag) => ![...select.options].some(({ value }) => value === tag));
  select.append(...missing.map((tag) => element("option", { value: tag }, titleOf(tag))));
}

period.append(...options(PERIODS), element("option", { value: "custom", hidden: true }, "Custom"));
period.addEventListener("change", () => go(href({ period: period.value, ...NO_RANGE })));
zone.append(...[...new Set(["UTC", ...Intl.supportedValuesOf("timeZone")])].map((name) => element("option", {}, name)));
zone.addEventListener("change", () => go(href({ tz: zone.value })));

// A date that is being typed passes through other dates. So while the focus is in either day, neither is
// written to, and all that is typed makes one entry in the history.
let isTyping = false, hasEntry = false, edited = null, timer;

function chooseDays(isFinal) {
  clearTimeout(timer);
  if (!edited?.validity.valid) return;
  const other = edited === first ? last : first;
  if (isFinal && (!other.validity.valid || first.value > last.value)) other.value = edited.value;
  if (!other.validity.valid || first.value > last.value) return;
  const before = location.search;
  go(href(during({ from: first.value, through: last.value })), { replace: hasEntry });
  hasEntry ||= location.search !== before;
  edited = null;
}

for (const input of [first, last]) {
  input.addEventListener("keydown", ({ key }) => (key === "Enter" ? chooseDays(true) : (isTyping ||= /^(\d|Arrow(Up|Down)|Backspace|Delete)$/.test(key))));
  input.addEventListener("change", () => {
    edited = input;
    clearTimeout(timer);
    if (isTyping) timer = setTimeout(chooseDays, TYPING_MS, false);
    else chooseDays(true); // from the calendar
  });
  input.addEventListener("blur", ({ relatedTarget }) => {
    if (relatedTarget === first || relatedTarget === last) return;
    chooseDays(true);
    [isTyping, hasEntry, edited] = [false, false, null];
  });
}
addEventListener("popstate", (event) => event.isTrusted && ([isTyping, hasEntry] = [false, false]));
filterName.append(...options(DIMENSIONS));
byId("add-filter").addEventListener("submit", (event) => {
  event.preventDefault();
  const name = filterName.value, value = filterValue.value.trim();
  filterValue.value = "";
  if (value) go(href(name === "tenant" ? only({ tenant: value }) : { [name]: [...new Set([...all(name), value])] }));
});
