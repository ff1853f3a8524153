// The headline figures, each beside that of the period before.

import { href } from "./address.js";
import { element, fill, link } from "./dom.js";
import { compact, count, percent, share, usd } from "./format.js";

const node = element("dl", { id: "totals", className: "tiles" });

/** A plain app saves only by its provider's cache. Less than nothing is just the spread, and no news. */
export const hasSavings = (report) => report.golem_requests > 0 || report.cost_saved_total_usdc > 0;

async function load(reports) {
  const report = await reports.totals();
  const before = reports.frame.before && (await reports.totals(reports.frame.before));
  const tile = (name, read, show, note, tone = "", earlier = before) =>
    element(
      "div",
      {},
      element("dt", {}, name),
      element("dd", { className: `figure ${tone}` }, show(read(report))),
      element("dd", { className: "before" }, ...(earlier ? change(read(report), read(earlier), show) : [])),
      element("dd", { className: "quiet" }, note),
    );
  const { total_requests: requests, total_errors: errors, total_spread_usdc: spread, cost_saved_total_usdc: saved } = report;
  const doubts = [[report.unpriced_requests, "unpriced"], [report.partly_priced_requests, "partly priced"], [report.estimated_requests, "estimated"]];
  const doubt = doubts.find(([calls]) => calls);
  const spendNote = doubt ? link(href({ view: "quality" }), `${count(doubt[0])} ${doubt[1]}`) : spread ? `${usd(spread)} of it is spread` : "";
  const naive = report.estimated_naive_cost_usdc;
  const tiles = [
    tile("Spend", (r) => r.total_spend_usdc, usd, spendNote),
    report.forecast_spend_usdc > 0 && tile("Forecast", () => report.forecast_spend_usdc, usd, "by the end of the period", "", null),
    hasSavings(report) && tile("Saved", (r) => r.cost_saved_total_usdc, usd, `${share(saved, naive)} of the naive cost`, saved < 0 ? "bad" : ""),
    report.cache_waste_usdc > 0 && tile("Cache waste", (r) => r.cache_waste_usdc, usd, link(href({ view: "cache" }), `${share(report.cache_waste_usdc, report.total_spend_usdc)} of spend: see why`)),
    tile("Requests", (r) => r.total_requests, count, requests ? `${usd(report.total_spend_usdc / requests)} each` : ""),
    tile("Tokens", (r) => r.total_input_tokens + r.total_output_tokens, compact, `${compact(report.total_output_tokens)} of them output`),
    tile("Failed", (r) => r.total_errors, count, errors ? link(href({ view: "failures" }), `${share(errors, errors + requests)} of all calls`) : ""),
  ];
  fill(node, tiles.filter(Boolean));
}

function change(now, before, show) {
  if (now === before) return ["as before"];
  const size = before > 0 ? ` ${percent(Math.abs(now / before - 1))}` : "";
  return [element("b", {}, `${now > before ? "↑" : "↓"}${size}`), ` from ${show(before)}`];
}

export const totals = { node, load };
