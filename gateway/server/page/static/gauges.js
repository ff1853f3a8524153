// Failures, cache hit rates and layer timings, each against its limit. Of the filters, only the tenant applies.

import { href } from "./address.js";
import { card } from "./card.js";
import { element, extent, link, named, quiet } from "./dom.js";
import { count, millis, percent } from "./format.js";
import { NO_RANGE } from "./periods.js";
import { boundsOf } from "./reports.js";

const MANY_FAILURES = 0.05;
const note = "last five minutes";

/** Always the last five minutes, since an older figure would look like health. */
const recent = (reports) => reports.ofTenant("analytics/performance");

export const answered = card("answered", "Calls", async (reports) => {
  const { total_requests: requests, total_errors: errors } = await recent(reports), failed = errors / (errors + requests);
  if (!errors && !requests) return { note, body: [quiet("No calls in the last five minutes.")] };
  const tone = failed >= MANY_FAILURES ? "bad" : failed >= MANY_FAILURES / 5 ? "warn" : "good";
  const more = errors ? [quiet(link(href({ ...NO_RANGE, view: "failures", period: "hour" }), "See what failed"))] : [];
  return { note, body: [list([gauge("Answered", percent(1 - failed), `of ${count(errors + requests)}`, tone, 1 - failed, 1 - MANY_FAILURES)]), ...more] };
});

export const hitRates = card("hit-rates", "Cache hit rates", async (reports) => {
  const report = await recent(reports);
  const inRange = boundsOf({ start_ms: report.period_start * 1000, end_ms: report.period_end * 1000 });
  if (!(await reports.ofTenant("analytics/spend", { ...inRange, limit: 1, forecast: "false" })).golem_requests) return null;
  const rates = [hitRate("Semantic and hash", report.cache_hits), hitRate("Prompt prefix", report.prefix_cache_hits)];
  return { note, body: [list(rates)] };
});

export const layers = card("layers", "P95 against target", async (reports) => {
  const timed = (await recent(reports)).overhead.filter((part) => part.requests);
  return timed.length ? { note, body: [list(timed.map(overhead))] } : null;
});

function hitRate(name, { rate, threshold }) {
  if (rate === null) return gauge(name, "–", "no data", "quiet", 0, threshold);
  const [verdict, tone] = rate < threshold ? ["under", "bad"] : ["alerts under", "good"];
  return gauge(name, percent(rate), `${verdict} ${percent(threshold)}`, tone, rate, threshold);
}

function overhead({ layer, name, p95_ms: p95, target_ms: target, threshold_ms: threshold }) {
  const [verdict, tone] =
    p95 > threshold ? [`over the ${millis(threshold)} limit`, "bad"]
    : p95 > target ? [`over ${millis(target)}`, "warn"]
    : [`of ${millis(target)}`, "good"];
  // Every target is at the same place, so that the bars compare at a glance.
  const label = layer ? `L${layer} ${name}` : name[0].toUpperCase() + name.slice(1);
  return gauge(label, millis(p95), verdict, tone, (0.75 * p95) / target, 0.75);
}

function gauge(name, figure, verdict, tone, filled, mark) {
  const reading = element("span", {}, element("b", { className: tone }, figure), " ", element("small", {}, verdict));
  const bar = element("i", { style: { width: extent(filled) } });
  const line = element("i", { className: "mark", style: { left: extent(mark) } });
  return element("li", {}, element("p", {}, named(name), reading), element("div", { className: `track ${tone}` }, bar, line));
}

const list = (items) => element("ul", { className: "gauges" }, ...items);
