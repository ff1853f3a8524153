// What prompt cache misses cost, why they happened, whose they were, and what to do.

import { DIMENSIONS, href, one, only } from "./address.js";
import { card, csvOf, nameOf, table } from "./card.js";
import { CACHE_OWNERS } from "./dimensions.js";
import { element, extent, fill, link, quiet } from "./dom.js";
import { compact, count, counted, percent, share, usd } from "./format.js";
import { causeName, missTable } from "./misses.js";
import { NO_RANGE } from "./periods.js";
import { sessionCard } from "./session.js";

const FEW = 5, MANY = 50;

const report = (reports) => reports.ask("cache", { limit: MANY });
const withCode = (text) => text.split("`").map((part, n) => (n % 2 ? element("code", {}, part) : part));

/** Misses without a price must not look free. */
const waste = (amount, misses, unpriced) => (unpriced && unpriced === misses ? "unpriced" : `${unpriced ? "over " : ""}${usd(amount)}`);
const wasteOf = (row) => waste(row.cache_waste_usdc, row.cache_misses, row.unpriced_cache_misses);

function ranked(part, address, name) {
  return element("div", { className: "ranked lossy" }, element("i", { style: { width: extent(part || 0) } }), link(address, name));
}

const tiles = {
  node: element("dl", { id: "cache-totals", className: "tiles" }),
  async load(reports) {
    const found = await report(reports), isMeasured = found.examined_requests > 0;
    const tile = (name, figure, note, tone = "") =>
      element("div", {}, element("dt", {}, name), element("dd", { className: `figure ${tone}` }, figure), element("dd", { className: "quiet" }, note));
    const unpriced = found.unpriced_cache_misses;
    const wasteNote = unpriced
      ? link(href({ view: "quality" }), `${counted(unpriced, "miss has", "misses have")} no price`)
      : isMeasured ? `${share(found.cache_waste_usdc, found.spend_usdc)} of the spend` : "no call was examined";
    fill(tiles.node, [
      tile("Wasted by misses", isMeasured ? wasteOf(found) : "–", wasteNote, found.cache_misses ? "bad" : ""),
      tile("Avoidable", isMeasured ? usd(found.net_saving_usdc) : "–", "net, by the advice below", found.net_saving_usdc ? "good" : ""),
      tile("Spend", usd(found.spend_usdc), found.unexamined.length ? `${share(found.examined_spend_usdc, found.spend_usdc)} of it was examined` : ""),
      tile("Misses", count(found.cache_misses), `in ${counted(found.examined_requests, "examined call", "examined calls")}`),
      tile("Hit rate", isMeasured ? percent(found.prompt_cache_hit_rate) : "–", `${compact(found.cache_read_tokens)} tokens read from the cache`),
    ]);
  },
};

const causes = card("causes", "Why, and what to do", async (reports) => {
  const found = await report(reports), rows = found.by_cause;
  if (!rows.length) return { body: [quiet(...nothingFound(found))] };
  const cause = (name, row) =>
    ranked(row.cache_waste_usdc / rows[0].cache_waste_usdc, href(only({ cache_miss: name })), element("span", { title: row.meaning }, causeName(name)));
  const columns = [
    { title: "Cause", field: "cause", kind: "cause", show: cause },
    { title: "Calls", field: "calls", kind: "number quiet wide", show: count },
    { title: "Waste", field: "cache_waste_usdc", kind: "number", show: (amount, row) => waste(amount, row.calls, row.unpriced_calls) },
    { title: "What to do", field: "advice", kind: "prose", show: (text) => element("bdi", {}, text) },
    { title: "Net saving", field: "net_saving_usdc", kind: "number", show: (amount) => (amount ? element("span", { className: "good" }, usd(amount)) : "–") },
  ];
  const cut = found.truncated.includes("places") ? [quiet("The net savings leave out the places with the least to gain.")] : [];
  return { body: [table(columns, rows), ...cut], csv: csvOf(rows.map(({ places, ...row }) => row)) };
});

function nothingFound(found) {
  if (found.examined_requests) return ["No call missed the cache."];
  if (found.unexamined.length) return ["No call could be examined."];
  return one("period") === "all" ? ["No calls match."] : ["No calls match in this period. ", link(href({ ...NO_RANGE, period: "all" }), "Look at all time")];
}

function owners(name) {
  return card(`top-waste-${name}`, `${DIMENSIONS[name]}s`, async (reports) => {
    const all = (await report(reports)).by_owner[name], groups = all.filter((group) => group.cache_misses);
    if (all.length < 2 || groups.every((group) => group.key === null)) return null;
    const isOpen = one("more") === name;
    const label = (key, group) =>
      group.is_remainder
        ? element("span", { className: "quiet" }, "All others")
        : ranked(group.cache_waste_usdc / groups[0].cache_waste_usdc, href(only({ [name]: key })), nameOf(key));
    const columns = [
      { title: "Name", field: "key", kind: "name", show: label },
      { title: "Mostly", field: "main_cause", kind: "quiet wide", show: (cause) => (cause ? causeName(cause) : "") },
      { title: "Of spend", kind: "number quiet", show: (_, group) => share(group.cache_waste_usdc, group.spend_usdc) },
      { title: "Waste", kind: "number", show: (_, group) => wasteOf(group) },
    ];
    const toggle = link(href({ more: isOpen ? "" : name }), isOpen ? "Show fewer" : "Show the others");
    return {
      body: [table(columns, isOpen ? groups : groups.slice(0, FEW)), ...(groups.length > FEW ? [quiet(toggle)] : [])],
      csv: csvOf(all.map(({ key, ...figures }) => ({ [name]: key, ...figures }))),
    };
  });
}

const chosenSession = sessionCard("session", "This session", async () => one("session"));

const dearestSession = sessionCard("dearest-session", "Worst session", async (reports) => {
  const isNamed = (group) => group.key !== null && !group.is_remainder && group.cache_misses;
  return !one("session") && (await report(reports)).by_owner.session.find(isNamed)?.key;
});

const dearestMisses = card("dearest-misses", "Dearest misses", async (reports) => {
  const misses = (await report(reports)).dearest_misses.slice(0, 10);
  const all = quiet(link(href({ view: "calls", order: "waste" }), "Show all calls, by waste"));
  return misses.length && !one("session") ? { body: [missTable(misses), all], csv: csvOf(misses) } : null;
});

const unexamined = card("unexamined", "Not examined", async (reports) => {
  const found = await report(reports);
  const columns = [
    { title: "Calls", field: "requests", kind: "number quiet", show: count },
    { title: "Spend", field: "spend_usdc", kind: "number", show: usd },
    { title: "Why", field: "explanation", kind: "prose", show: (text) => element("span", {}, ...withCode(text)) },
  ];
  return found.unexamined.length ? { note: "any misses of theirs are not counted above", body: [table(columns, found.unexamined)] } : null;
});

export const cache = [tiles, chosenSession, causes, dearestSession, ...CACHE_OWNERS.map(owners), dearestMisses, unexamined];
