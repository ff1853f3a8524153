// The tabs, the period and the filters' chips. They show the address, and change it.

import { DIMENSIONS, all, among, filterNames, go, href, only, titleOf } from "./address.js";
import { nameOf } from "./card.js";
import { byId, element, fill, link, options } from "./dom.js";
import { PERIODS, add, chosenPeriod, dateOf, describe, during, parse } from "./periods.js";

const TABS = { overview: "Overview", cache: "Cache", calls: "Calls", failures: "Failures", quality: "Data quality", live: "Live" };
const NO_RANGE = { from: "", to: "" };
const period = byId("period", HTMLSelectElement), filterName = byId("filter-name", HTMLSelectElement);
const [first, last, filterValue] = ["first-day", "last-day", "filter-value"].map((id) => byId(id, HTMLInputElement));

export const chosenView = () => among("view", TABS);

export function showControls() {
  const tab = ([view, title]) =>
    element("a", { href: href({ view, status: "", more: "" }), ariaCurrent: view === chosenView() ? "page" : null }, title);
  fill(byId("tabs"), Object.entries(TABS).map(tab));
  document.title = `${TABS[chosenView()]} · bardo-gateway`;
  period.value = chosenPeriod();
  const less = (name, value) => ({ [name]: all(name).filter((other) => other !== value) });
  const chips = [
    ...(period.value === "custom" ? [chip("Time", describe({ start: parse(all("from")[0]), end: parse(all("to")[0]) }), NO_RANGE)] : []),
    ...filterNames().flatMap((name) => [
      ...all(name).map((value) => chip(titleOf(name), value, less(name, value), name)),
      ...(all("without").includes(name) ? [chip(titleOf(name), null, less("without", name), name)] : []),
    ]),
  ];
  const nothing = Object.fromEntries([...filterNames(), "without", "from", "to"].map((name) => [name, ""]));
  fill(byId("chips"), chips.length > 1 ? [...chips, link(href(nothing), "Clear all")] : chips);
}

function chip(title, value, removal, filter) {
  const isIdle = chosenView() === "live" && filter && filter !== "tenant";
  const ariaLabel = `Remove the filter ${title}: ${value ?? "none"}`;
  const traits = { href: href(removal), className: isIdle ? "chip idle" : "chip", ariaLabel, title: isIdle ? "It does not apply to this view" : "" };
  return element("a", traits, element("small", {}, title), nameOf(value), "×");
}

/** Adds tags to a list of groupings. None is taken away again, since it may be the chosen one. */
export function offer(tags, select = filterName) {
  const missing = tags.filter((tag) => ![...select.options].some(({ value }) => value === tag));
  select.append(...missing.map((tag) => element("option", { value: tag }, titleOf(tag))));
}

export function showDays({ start, end }) {
  for (const [input, time] of [[first, start], [last, end - 1]]) if (input !== document.activeElement) input.value = dateOf(time);
}

period.append(...options(PERIODS), element("option", { value: "custom", hidden: true }, "Custom"));
period.addEventListener("change", () => go(href({ period: period.value, ...NO_RANGE })));
for (const [input, other] of [[first, last], [last, first]]) {
  input.addEventListener("change", () => {
    if (!input.validity.valid) return; // as while the year is being typed
    if (!other.value || first.value > last.value) other.value = input.value;
    go(href(during(parse(first.value), add(parse(last.value), 1, "day"))));
  });
}
filterName.append(...options(DIMENSIONS));
byId("add-filter").addEventListener("submit", (event) => {
  event.preventDefault();
  const name = filterName.value, value = filterValue.value.trim();
  filterValue.value = "";
  if (value) go(href(name === "tenant" ? only({ tenant: value }) : { [name]: [...new Set([...all(name), value])] }));
});
