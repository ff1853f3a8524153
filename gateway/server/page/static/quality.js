// How far the figures can be trusted: doubtful costs and what mends them, likely doubles, rejected events, and silent sources.

import { href, only, tagged } from "./address.js";
import { card, csvOf, leftOut, nameOf, table } from "./card.js";
import { element, link, named, quiet } from "./dom.js";
import { ago, count, counted, percent, usd } from "./format.js";

const MAX_MODELS = 50;
const MAX_DOUBLES = 20;
/** The key of the configuration that prices each count, apart from tokens. */
const RATES = {
  web_searches: "web_searches_kcount", social_searches: "social_searches_kcount", storage_searches: "storage_searches_kcount",
  rerank_searches: "rerank_searches_kcount", code_executions: "code_executions_kcount", input_text_messages: "input_text_messages_kcount",
  input_audio_seconds: "input_audio_hours", output_audio_seconds: "output_audio_hours", input_document_pages: "input_document_kpages",
  input_annotated_document_pages: "input_annotated_document_kpages", input_characters: "input_mchars", input_pixels: "input_gpixels",
  generated_images: "generated_image",
};
const UNITS = { kcount: "a thousand", kpages: "a thousand pages", hours: "an hour", mchars: "a million characters", gpixels: "a billion pixels", image: "an image" };

const shellWord = (text) => (/^[\w./:@-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);
const tomlKey = (text) => JSON.stringify(text).replaceAll("\x7f", "\\u007f");
const code = (text) => element("pre", { tabIndex: 0 }, text);

/** The rates are left as dots, which the gateway refuses, so that pasting them as they are cannot price a model at zero. */
function priceMend(row) {
  if (row.model === null) return [quiet("These calls name no model. Have their sender give a model or a cost.")];
  const lacking = Object.keys(RATES).filter((name) => row.missing?.includes(name)).map((name) => RATES[name]);
  const lines = [
    `[prices.${tomlKey(row.model)}]`,
    "input = ...  # US dollars for a million tokens",
    "output = ...",
    ...(row.partly_priced ? ["cache_read = ..."] : []),
    ...lacking.map((rate) => `${rate} = ...  # for ${UNITS[rate.split("_").at(-1)]}`),
  ];
  return [
    row.missing
      ? quiet("Priced as ", named(row.missing), ". Rates in the configuration replace all the listed ones, in every tier and region:")
      : quiet("Add its rates to the configuration:"),
    code(lines.join("\n")),
    quiet("Send the gateway SIGHUP or restart it, and price the stored calls again:"),
    code(`bardo-gateway reprice --model=${shellWord(row.model)} --apply`),
  ];
}

function usageMend({ provider }) {
  const advice = "Read each stream to its end, where the counts come.";
  if (["anthropic", "google"].includes(provider)) return [quiet(advice)];
  return [quiet(advice, " OpenAI's chat API sends them only if asked:"), code('stream_options={"include_usage": True}')];
}

function doubts(id, title, field, note, filter, mend) {
  return card(id, title, async (reports) => {
    const report = await reports.ask("quality"), cut = leftOut(report, "models");
    const rows = report.models.filter((row) => row[field]).sort((a, b) => b[field] - a[field]);
    const entry = (row) => {
      const calls = href({ view: "calls", ...only({ model: row.model, provider: row.provider, ...filter }) });
      const name = element("p", { className: "subject" }, link(calls, nameOf(row.model)), element("small", {}, named(row.provider ?? "")));
      const size = quiet(`${count(row[field])} ${row[field] === 1 ? "call" : "calls"}`);
      return element("li", {}, element("div", {}, name, size), element("div", {}, ...mend(row)));
    };
    if (!rows.length) return { body: cut.length ? cut : [quiet("None in this period.")] };
    const more = rows.length > MAX_MODELS ? [quiet(`The CSV has ${count(rows.length - MAX_MODELS)} more.`)] : [];
    return { note, body: [element("ul", { className: "doubts" }, ...rows.slice(0, MAX_MODELS).map(entry)), ...more, ...cut], csv: csvOf(rows) };
  });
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
      code("bardo-gateway void --tenant=TENANT --event-id=ID --apply"),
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
  const mend = code(`bardo-gateway retag --without=${shellWord(tagged(rows[0].name))} --set-tag=${shellWord(`${rows[0].name}=VALUE`)}`);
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
  doubts("unpriced", "Unpriced", "unpriced", "counted as $0", { cost_source: "unpriced" }, priceMend),
  doubts("partly-priced", "Partly priced", "partly_priced", "a rate is missing", { cost_source: "partial" }, priceMend),
  doubts("estimated", "Estimated", "estimated", "the tokens are a guess", { estimated: "true" }, usageMend),
  doubles,
  missingTags,
  tagsLeftOut,
  rejected,
  unread,
  sources,
];
