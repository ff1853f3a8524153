// What changed: the names whose spend differs most from that of the period before.

import { href, only, titleOf } from "./address.js";
import { card, csvOf, table } from "./card.js";
import { element, link, named, quiet } from "./dom.js";
import { signedUsd, usd } from "./format.js";
import { describe } from "./periods.js";
import { boundsOf } from "./reports.js";

const MAX_TAGS = 3;
const ROWS = 6;
const LEAST_SHARE = 0.1; // of the largest change

async function draw(reports) {
  const { before } = reports.frame;
  if (!before) return null;
  const { from: before_from, to: before_to } = boundsOf(before);
  const report = await reports.ask("changes", { before_from, before_to });
  if (!report.before_requests) return null;
  const by = (await reports.tags()).slice(0, MAX_TAGS);
  const ofTags = by.length ? (await reports.ask("changes", { before_from, before_to, by, limit: 2 })).changes : [];
  const size = (row) => Math.abs(row.change_usd);
  const movers = [...report.changes.slice(0, ROWS - ofTags.length), ...ofTags].sort((a, b) => size(b) - size(a));
  const rows = movers.filter((row) => size(row) >= LEAST_SHARE * size(movers[0]));
  const columns = [
    { title: "Name", field: "name", kind: "name", show: label },
    { title: "Before", field: "before_usd", kind: "number quiet", show: usd },
    { title: "Change", field: "change_usd", kind: "number", show: signedUsd },
  ];
  const verdict = size(report) ? [`Spend ${report.change_usd > 0 ? "rose" : "fell"} by `, element("b", {}, usd(size(report)))] : ["Spend is the same"];
  const summary = element("p", { className: "verdict" }, ...verdict, element("small", {}, `against ${describe(before)}`));
  const overlap = quiet("One call can count under several kinds.");
  return { body: rows.length ? [summary, table(columns, rows), overlap] : [summary], csv: csvOf(rows) };
}

const label = (name, { kind }) => link(href(only({ [kind]: name })), element("small", { className: "kind" }, titleOf(kind)), named(name));

export const changes = card("changes", "What changed", draw, { isLoadedLast: true });
