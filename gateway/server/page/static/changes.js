// What changed: the names whose spend differs most from that of the period before.

import { href, only, titleOf } from "./address.js";
import { card, csvOf, table } from "./card.js";
import { element, link, named, quiet } from "./dom.js";
import { signedUsd, usd } from "./format.js";
import { describe } from "./periods.js";
import { boundsOf } from "./reports.js";

const KINDS = ["session", "user", "feature", "golem", "model"];
const MAX_TAGS = 3;
const ROWS = 6;
const MAX_LOOKUPS = 10;
const LEAST_SHARE = 0.1; // of the largest change

async function draw(reports) {
  if (!reports.before) return null;
  const now = await reports.totals(), before = await reports.totals(reports.before);
  if (!before.total_requests) return null;
  const difference = now.total_spend_usdc - before.total_spend_usdc;
  const movers = [];
  for (const kind of [...KINDS, ...(await reports.tags()).slice(0, MAX_TAGS)]) movers.push(...(await moversOf(kind, reports)));
  const largest = Math.max(...movers.map((mover) => Math.abs(mover.change_usd)));
  // The first of each kind goes before the second of any, so that one cause is named from every side.
  const rows = movers
    .filter((mover) => mover.change_usd && Math.abs(mover.change_usd) >= LEAST_SHARE * largest)
    .sort((a, b) => a.rank - b.rank || bySize(a, b))
    .slice(0, ROWS)
    .sort(bySize)
    .map(({ rank, ...row }) => row);
  const columns = [
    { title: "Name", field: "name", kind: "name", show: label },
    { title: "Before", field: "before_usd", kind: "number quiet", show: usd },
    { title: "Change", field: "change_usd", kind: "number", show: signedUsd },
  ];
  const verdict = difference ? [`Spend ${difference > 0 ? "rose" : "fell"} by `, element("b", {}, usd(Math.abs(difference)))] : ["Spend is the same"];
  const summary = element("p", { className: "verdict" }, ...verdict, element("small", {}, `against ${describe(reports.before)}`));
  const overlap = quiet("One call can count under several kinds.");
  return { body: rows.length ? [summary, table(columns, rows), overlap] : [summary], csv: csvOf(rows) };
}

const bySize = (a, b) => Math.abs(b.change_usd) - Math.abs(a.change_usd);
const label = (name, { kind }) => link(href(only({ [kind]: name })), element("small", { className: "kind" }, titleOf(kind)), named(name));

async function moversOf(kind, reports) {
  const ranges = [reports.bounds, boundsOf(reports.before)];
  const lists = [await reports.top(kind, ranges[0]), await reports.top(kind, ranges[1])];
  if (new Set(lists.flat().map((group) => group.key)).size < 2) return []; // the only name explains nothing
  const spent = (groups) => groups.filter((g) => g.key !== null && !g.is_remainder).map((g) => [g.key, g.spend_usdc]);
  const [now, before] = lists.map((groups) => new Map(spent(groups)));
  const mover = (name) => {
    const [before_usd, now_usd] = [before.get(name) ?? 0, now.get(name) ?? 0];
    return { kind, name, before_usd, now_usd, change_usd: Number((now_usd - before_usd).toFixed(9)) };
  };
  const names = [...new Set([...now.keys(), ...before.keys()])].map(mover).sort(bySize).slice(0, MAX_LOOKUPS).map((m) => m.name);
  // A name that a cut list lacks may still have spent something then.
  for (const [side, known] of [now, before].entries()) {
    const unknown = names.filter((name) => !known.has(name));
    if (!unknown.length || !lists[side].at(-1)?.is_remainder) continue;
    for (const [name, amount] of spent(await reports.top(kind, { ...ranges[side], [kind]: unknown }))) known.set(name, amount);
  }
  return names.map(mover).sort(bySize).map((row, rank) => ({ ...row, rank }));
}

export const changes = card("changes", "What changed", draw, { isLoadedLast: true });
