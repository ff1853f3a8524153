// How far the figures can be trusted: doubtful costs and what mends them, likely doubles, rejected events, and silent sources.

import { href, only, tagged } from "./address.js";
import { card, csvOf, leftOut, nameOf, table } from "./card.js";
import { element, link, named, quiet } from "./dom.js";
import { ago, count, counted, percent, usd } from "./format.js";

const MAX_MODELS = 50;
const MAX_DOUBLES = 20;

const shellWord = (text) => (/^[\w./:@-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);
const code = (text) => element("pre", { tabIndex: 0 }, text);

/** Commands need the port, which an address leaves out if it is the usual one. */
const http = `${location.protocol}//${location.hostname}:${location.port || (location.protocol === "https:" ? 443 : 80)}`;
const advice = (reports) => reports.ask("advice", { http });

function usageMend({ provider }) {
  const reading = "Read each stream to its end, where the counts come.";
  if (["anthropic", "google"].includes(provider)) return [quiet(reading)];
  return [quiet(reading, " OpenAI's chat API sends them only if asked:"), code('stream_options={"include_usage": True}')];
}

/** `find(reports)` returns the `rows`, each with its `calls`, and the lines that say if the list was `cut`. */
function doubts(id, title, note, filter, find, mend) {
  return card(id, title, async (reports) => {
    const { rows, cut } = await find(reports);
    const entry = (row) => {
      const calls = href({ view: "calls", ...only({ model: row.model, provider: row.provider, ...filter }) });
      const name = element("p", { className: "subject" }, link(calls, nameOf(row.model)), element("small", {}, named(row.provider ?? "")));
      return element("li", {}, element("div", {}, name, quiet(counted(row.calls, "call", "calls"))), element("div", {}, ...mend(row)));
    };
    if (!rows.length) return { body: cut.length ? cut : [quiet("None in this period.")] };
    const more = rows.length > MAX_MODELS ? [quiet(`The CSV has ${count(rows.length - MAX_MODELS)} more.`)] : [];
    return { note, body: [element("ul", { className: "doubts" }, ...rows.slice(0, MAX_MODELS).map(entry)), ...more, ...cut], csv: csvOf(rows) };
  });
}

function lackingPrices(id, title, note, cost_source) {
  async function find(reports) {
    const report = await advice(reports);
    return { rows: report.prices.filter((row) => row.cost_source === cost_source), cut: leftOut(report, "prices") };
  }
  const step = ({ text, toml, command }) => [quiet(element("bdi", {}, text)), ...[toml, command].filter(Boolean).map(code)];
  return doubts(id, title, note, { cost_source }, find, (row) => row.steps.flatMap(step));
}

async function findEstimated(reports) {
  const report = await reports.ask("quality");
  const rows = report.models.filter((row) => row.estimated).map(({ model, provider, estimated: calls }) => ({ model, provider, calls }));
  return { rows: rows.sort((a, b) => b.calls - a.calls), cut: leftOut(report, "models") };
}

const latest = (title, reports) => ({ title, field: "last_at", kind: "number quiet", show: (time) => ago(reports.now - time * 1000) });
const events = { title: "Events", field: "events", kind: "number", show: count };

const DIFFERENCES = { tenant: "Tenant", service: "Service", owner: "User, session or other owner", tokens: "One token", time: "Time" };

const doubles = card("doubles", "Likely doubles", async (reports) => {
  const { likely_doubles: pairs, truncated } = await reports.ask("quality");
  const side = (call, n) => Object.entries(call).map(([field, value]) => [`${field}_${n + 1}`, value]);
  const rows = pairs.map(({ calls, ...row }) => ({ ...row, ...Object.fromEntries(calls.flatMap(side)) }));
  const seenBy = (n) => (reporter, row) => element("span", {}, named(reporter), " in ", named(row[`tenant_id_${n}`]));
  const columns = [
    { title: "Model", field: "model" },
    { title: "Seen by", field: "reported_by_1", kind: "text", show: seenBy(1) },
    { title: "And by", field: "reported_by_2", kind: "text", show: seenBy(2) },
    { title: "Differs in", field: "differs_in", kind: "text", show: (name) => DIFFERENCES[name] ?? "Nothing" },
    { ...latest("When", reports), field: "at" },
    { title: "Cost", field: "cost_usd", kind: "number", show: usd },
  ];
  /** @type {HTMLElement[]} */
  const body = rows.length ? [table(columns, rows.slice(0, MAX_DOUBLES))] : [quiet("None found in this period.")];
  if (rows.length) {
    body.push(
      quiet("Both calls of each pair count. Make the two reporters agree where they differ. If a pair is one call, take an id from the CSV and run:"),
      code(`bardo-gateway void --tenant=TENANT --event-id=ID --apply ${(await advice(reports)).flags}`),
    );
  }
  if (rows.length > MAX_DOUBLES) body.push(quiet(`The CSV has ${count(rows.length - MAX_DOUBLES)} more.`));
  if (truncated.includes("likely_doubles") || truncated.includes("compared_calls")) {
    body.push(quiet("Only the newest calls are covered. Choose a shorter period, or a filter, for the others."));
  }
  const note = rows.length ? `${counted(rows.length, "pair", "pairs")}, ${usd(rows.reduce((sum, row) => sum + row.cost_usd, 0))}` : "";
  return { note, body, csv: csvOf(rows) };
});

const missingTags = card("missing-tags", "Missing tags", async (reports) => {
  const rows = (await reports.ask("quality")).missing_tags;
  if (!rows.length) return null;
  const columns = [
    { title: "Tag", field: "name", show: (name) => link(href({ view: "calls", ...only({ [tagged(name)]: null }) }), named(name)) },
    { title: "Calls", field: "calls", kind: "number quiet", show: count },
    { title: "Spend", field: "spend_usdc", kind: "number", show: usd },
    { title: "Share", field: "spend_share", kind: "number", show: percent },
  ];
  const mend = code(`bardo-gateway retag --without=${shellWord(tagged(rows[0].name))} --set-tag=${shellWord(`${rows[0].name}=VALUE`)} ${(await advice(reports)).flags}`);
  const body = [table(columns, rows), quiet("To tag them, add the filters that choose whose they were:"), mend];
  return { note: "most calls have them", body, csv: csvOf(rows) };
});

const tagsLeftOut = card("tags-left-out", "Tags left out", async (reports) => {
  const report = await reports.ask("quality"), rows = report.tags_left_out;
  if (!rows.length) return null;
  const columns = [{ title: "Why, and which", field: "note", kind: "prose" }, latest("Latest", reports), events];
  return { note: "the calls still count", body: [table(columns, rows), ...leftOut(report, "tags_left_out")], csv: csvOf(rows) };
});

const rejected = card("rejected", "Rejected events", async (reports) => {
  const rows = (await reports.ask("quality")).rejected;
  const columns = [{ title: "Cause", field: "cause" }, { title: "Latest reason", field: "last_reason", kind: "prose" }, latest("Latest", reports), events];
  return { note: "since the gateway started", body: [rows.length ? table(columns, rows) : quiet("None.")], csv: csvOf(rows) };
});

const unread = card("unread", "Calls without usage", async (reports) => {
  const report = await reports.ask("quality"), rows = report.unread;
  const columns = [{ title: "OTLP scope", field: "reported_by" }, latest("Latest", reports), events];
  const mend = quiet("These were not stored. Unless another span reports the same calls, instrument the provider's SDK too, or use the proxy.");
  return { note: "since the gateway started", body: rows.length ? [table(columns, rows), mend] : [quiet("None.")], csv: csvOf(rows) };
});

const sources = card("sources", "Sources", async (reports) => {
  const report = await reports.ask("quality"), rows = report.sources;
  // analytics.v2 events are not calls, so there is nothing to filter.
  const label = (source) => (source === "analytics" ? source : link(href({ view: "calls", ...only({ source }) }), nameOf(source)));
  const reporter = rows.some((row) => row.reported_by) ? [{ title: "Reporter", field: "reported_by", kind: "text" }] : [];
  const columns = [{ title: "Source", field: "source", show: label }, ...reporter, latest("Last heard", reports), events];
  return { note: "of all time", body: [rows.length ? table(columns, rows) : quiet("None yet."), ...leftOut(report, "sources")], csv: csvOf(rows) };
});

export const quality = [
  lackingPrices("unpriced", "Unpriced", "counted as $0", "unpriced"),
  lackingPrices("partly-priced", "Partly priced", "a rate is missing", "partial"),
  doubts("estimated", "Estimated", "the tokens are a guess", { estimated: "true" }, findEstimated, usageMend),
  doubles,
  missingTags,
  tagsLeftOut,
  rejected,
  unread,
  sources,
];
