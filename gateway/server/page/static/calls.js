// Lists of single calls, and the failures among them by model and kind.

import { among, go, href, one, only } from "./address.js";
import { addressOf } from "./call.js";
import { card, csvOf, leftOut, nameOf, table } from "./card.js";
import { element, link, named, options, quiet } from "./dom.js";
import { ago, count, millis, moment, usd } from "./format.js";
import { causeName, priceOf } from "./misses.js";

const ORDERS = { time: "newest first", cost: "dearest first", latency: "slowest first", waste: "most wasteful first" };
const STATUSES = { "": "All", ok: "Answered", error: "Failed", cache_hit: "Cache hits" };
const status = element("select", { id: "status", onchange: () => go(href({ status: status.value })) }, ...options(STATUSES));

const or = (show) => (value) => (value === undefined ? "–" : show(value));
const failure = (_, call) => named([call.error_type, call.error_message].filter(Boolean).join(": ") || "failed");

function cost(amount, call) {
  const word = { error: "failed", cache_hit: "cache hit" }[call.status] ?? (call.cost_source === "unpriced" && "unpriced");
  if (word && !amount) return element("span", { className: "tag" }, word);
  return `${call.error_message ? "failed, " : ""}${call.estimated || call.cost_source === "partial" ? "≈ " : ""}${usd(amount ?? 0)}`;
}

/** Leaves out the columns that no call has a value for. */
function callTable(calls, { caller }, order) {
  const hasTenants = caller.is_admin && !one("tenant") && (caller.key_id || new Set(calls.map((call) => call.tenant_id)).size > 1);
  const sort = (by) => order && { href: href({ order: by }), isChosen: by === order };
  const columns = [
    { title: "Time", field: "timestamp", kind: "time", sort: sort("time"), show: (time, call) => link(addressOf(call), moment(Date.parse(time))) },
    { title: "Model", field: "model", kind: "text" },
    ...(hasTenants ? [{ title: "Tenant", field: "tenant_id", kind: "text wide" }] : []),
    { title: "User", field: "user_id", kind: "text wide" },
    { title: "Session", field: "session_id", kind: "text wide" },
    { title: "Golem", field: "golem_id", kind: "text wide" },
    { title: "Input", field: "input_tokens", kind: "number quiet wide", show: or(count) },
    { title: "Output", field: "output_tokens", kind: "number quiet wide", show: or(count) },
    { title: "Latency", field: "latency_ms", kind: `number quiet ${order ? "" : "wide"}`, sort: sort("latency"), show: or(millis) },
    { title: "Cache miss", field: "cache_miss", kind: "quiet wide", show: or(causeName) },
    { title: "Waste", field: "cache_miss", kind: `number ${order === "waste" ? "" : "wide"}`, sort: sort("waste"), show: (cause, call) => (cause ? priceOf(call) : "–") },
  ].filter(({ field }) => calls.some((call) => field in call));
  const last = calls.every((call) => call.status === "error")
    ? { title: "Why", kind: "prose", show: failure }
    : { title: "Cost", field: "cost_usd", kind: "number", sort: sort("cost"), show: cost };
  return table([...columns, last], calls);
}

async function drawCalls(reports) {
  const order = among("order", ORDERS);
  status.value = among("status", STATUSES);
  const { calls, next_cursor: cursor } = await reports.ask("calls", { order, status: status.value, cursor: one("cursor") });
  const pages = [one("cursor") && link(href({}), "First page"), cursor && link(href({ cursor }), "Next page")];
  const pager = element("p", { className: "pager" }, ...pages.filter(Boolean));
  return { note: ORDERS[order], body: [calls.length ? callTable(calls, reports, order) : quiet("No calls match."), pager], csv: csvOf(calls) };
}

export const calls = card("calls", "Calls", drawCalls, {
  tools: [element("label", { htmlFor: "status" }, "Show"), status],
  isStill: true,
});

export const dearest = card("dearest", "Dearest calls", async (reports) => {
  const { calls } = await reports.ask("calls", { order: "cost", status: "ok", limit: 10 });
  const all = quiet(link(href({ view: "calls", order: "cost" }), "Show all calls"));
  return calls.length ? { note: "cost before any spread", body: [callTable(calls, reports), all], csv: csvOf(calls) } : null;
});

export const failures = card("failures", "Failures", async (reports) => {
  const report = await reports.ask("failures"), rows = report.failures;
  const label = (_, { model, provider, error_type }) =>
    link(href({ view: "calls", status: "error", ...only({ model, provider, error_type }) }), nameOf(model));
  const columns = [
    { title: "Model", field: "model", kind: "text", show: label },
    { title: "Provider", field: "provider", kind: "text wide" },
    { title: "Kind", field: "error_type", kind: "text" },
    { title: "Latest", field: "last_at", kind: "number quiet wide", show: (time) => ago(reports.now - time * 1000) },
    { title: "Calls", field: "events", kind: "number", show: count },
  ];
  const list = rows.length ? table(columns, rows) : quiet("No call failed in this period.");
  return { note: "by model and kind", body: [list, ...leftOut(report, "failures")], csv: csvOf(rows) };
});

export const latestFailures = card("latest-failures", "Latest failures", async (reports) => {
  const { calls } = await reports.ask("calls", { status: "error", limit: 10 });
  return calls.length ? { body: [callTable(calls, reports)], csv: csvOf(calls) } : null;
});
