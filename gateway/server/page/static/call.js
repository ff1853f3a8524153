// One call, in a dialog: why it failed or missed the cache, whose it was, each count times its rate, its timings and its corrections.

import { go, href, one, only, tagged } from "./address.js";
import { get } from "./api.js";
import { table } from "./card.js";
import { CAUSES, FIELDS, OWNERS } from "./dimensions.js";
import { byId, element, fill, link, named, quiet } from "./dom.js";
import { count, dates, duration, exactUsd, millis, moment, sentence, signedUsd } from "./format.js";

const WHOSE = [...OWNERS, "provider"];
const COST_SOURCES = {
  reported: "The sender or the provider reported the cost.",
  priced: "Each count was charged at its rate.",
  partial: "A rate was missing, so the true cost may be higher or lower.",
  unpriced: "No price is known, so it counts as $0.",
};
const AMOUNTS = {
  naive_cost_usd: "Naive cost", savings_usd: "Saved by the cache hit", savings_prefix_cache_usd: "Saved by the prefix cache",
  savings_tool_pruning_usd: "Saved by tool pruning", savings_history_compression_usd: "Saved by compression", batch_savings_usd: "Saved by batching",
};
const COUNTS = /_(tokens|searches|executions|images|characters|messages|pages|pixels|seconds)$|^request_count$|^tokens_saved/;
const TIMINGS = { latency_ms: "Latency", time_to_first_token_ms: "First token", pipeline_ms: "Whole pipeline" };
const ORIGIN = ["event_id", "request_id", "response_id", "source", "reported_by", "import_id", "service_tier", "region", "cache_layer"];
const CORRECTIONS = { merge: "Merged", reprice: "Repriced", void: "Voided", diagnose: "Diagnosed", retag: "Retagged" };
const EVIDENCE = { usage: "Token counts and times", hashes: "Hashes of the request's parts", provider: "The provider's own reason" };

const idOf = (call) => call.event_id || `~${call.fingerprint}`;

export const addressOf = (call) => href({ cursor: one("cursor"), call: idOf(call), call_at: call.timestamp, call_tenant: call.tenant_id });

const dialog = byId("call", HTMLDialogElement);
const close = () => go(href({ cursor: one("cursor") }));
byId("close").addEventListener("click", close);
dialog.addEventListener("click", (event) => event.target === dialog && close());
dialog.addEventListener("close", () => one("call") && !byId("board").hidden && !dialog.open && close());

/** Shows the call that the address names, or closes the dialog if it names none. */
export async function showCall(signal) {
  const id = one("call"), fingerprint = /^~([\da-f]{16})$/.exec(id)?.[1];
  if (!id) return dialog.close();
  const query = { tenant: one("call_tenant"), from: one("call_at"), fingerprint, event_id: !fingerprint && id };
  let title = "Call", facts;
  try {
    const { call, corrections, ...pricing } = (await get("v1/analytics/call", query, signal)).body;
    title = `${call && hasFailed(call) ? "Failed: " : ""}${call?.model ?? "Call"}`;
    facts = [
      ...(call && idOf(call) !== id ? [quiet("That report has since been merged into this call.")] : []),
      ...(call ? sections(call, pricing) : [quiet("This call was voided, so it no longer counts.")]),
      ...(corrections.length ? section("Corrections", corrections.map(correction)) : [element("h3", {}, "Corrections"), quiet("None.")]),
    ];
  } catch (error) {
    if (![400, 404].includes(error.status)) throw error;
    facts = [quiet(`The gateway says: ${error.message}.`)];
  }
  fill(byId("call-title"), [named(title)]);
  fill(byId("call-facts"), facts);
  if (!dialog.open) dialog.showModal();
}

/** The counts times their rates, and what to make of it if that is not the stored cost. */
function arithmetic(call, { rates, charges, charges_match: isMatch }) {
  if (!charges.length) return [];
  const rate = (perMillion, { unit }) =>
    perMillion === null ? "no rate" : /tokens|characters|pixels/.test(unit) ? `${exactUsd(perMillion)} a million` : `${exactUsd(perMillion / 1e6)} each`;
  const columns = [
    { title: "Charged for", field: "unit", kind: "what", show: (unit, line) => `${sentence(unit)}${line.is_surcharge ? ", on top" : ""}` },
    { title: "Count", field: "count", kind: "number", show: count },
    { title: "Rate", field: "usd_per_million", kind: "number what", show: rate },
    { title: "Amount", field: "usd", kind: "number", show: exactUsd },
  ];
  const total = exactUsd(charges.reduce((sum, line) => sum + line.usd, 0));
  const why = call.cost_source === "reported" ? "The reported cost is the one that counts." : "The rates have changed since the call was stored.";
  return [table(columns, charges), ...(isMatch ? [] : [quiet("At the gateway's rates (", named(rates), `) this comes to ${total}. ${why}`)])];
}

function sections(call, pricing) {
  const facts = (labels, show) => Object.entries(labels).map(([field, label]) => [label, field in call && show(call[field])]);
  const plainly = (fields) => Object.fromEntries(fields.map((field) => [field, sentence(field)]));
  const filter = (name, value) => [sentence(name), value && link(href(only({ [name]: value })), named(value))];
  const layers = Object.fromEntries([1, 2, 3, 4, 5, 6, 7, 8].map((layer) => [`l${layer}_ms`, `Layer ${layer}`]));
  const spread = call.spread_usd, cost = call.cost_usd;
  return [
    quiet(dates({ dateStyle: "medium", timeStyle: "long" }).format(Date.parse(call.timestamp))),
    ...section("Failure", hasFailed(call) ? failure(call) : []),
    ...section("Cache miss", call.cache_miss ? miss(call) : []),
    ...section("Who", WHOSE.map((name) => filter(name, call[FIELDS[name]]))),
    ...section("Tags", [
      ...Object.entries(call.tags ?? {}).map(([name, value]) => [named(name), link(href(only({ [tagged(name)]: value })), named(value))]),
      ["Left out", call.tags_left_out && named(call.tags_left_out)],
    ]),
    ...section("Cost", [
      ["How", COST_SOURCES[call.cost_source]],
      ...facts({ priced_as: "Rates", unpriced_usage: "Not priced" }, named),
      ...facts({ cost_usd: "Cost" }, exactUsd),
      ["Spread", spread && exactUsd(spread)],
      ["Spend", spread && exactUsd((cost ?? 0) + spread)],
      ...facts(AMOUNTS, (amount) => amount && amount !== cost && exactUsd(amount)),
    ]),
    ...arithmetic(call, pricing),
    ...section(call.estimated ? "Tokens, estimated" : "Tokens", facts(plainly(Object.keys(call).filter((field) => COUNTS.test(field) && field !== "cache_missed_tokens")), count)),
    ...section("Timings", facts({ ...TIMINGS, ...layers }, millis)),
    ...section("Origin", [["Trace id", call.traceparent && named(call.traceparent.split("-")[1] ?? call.traceparent)], ...facts(plainly(ORIGIN), named)]),
  ];
}

const hasFailed = (call) => call.status === "error" || "error_message" in call;

const failure = (call) => [
  ["Kind", call.status === "error" ? named(call.error_type ?? "Not given") : "It failed after it had used tokens, which are charged."],
  ["Message", named(call.error_message ?? "None was kept. A message that may quote the request never is.")],
];

function miss(call) {
  const session = call.session_id && link(href({ view: "cache", cache_miss: "", ...only({ session: call.session_id }) }), "See it among the session's calls");
  return [
    [sentence(call.cache_miss), CAUSES[call.cache_miss] ?? "–"],
    ["First change", call.cache_miss_at && named(call.cache_miss_at)],
    ["Since the call before", "cache_idle_ms" in call && duration(call.cache_idle_ms)],
    ["Tokens lost", count(call.cache_missed_tokens)],
    ["Waste", "cache_waste_usd" in call ? exactUsd(call.cache_waste_usd) : "Not known, since the model has no price"],
    ["Evidence", EVIDENCE[call.cache_miss_evidence]],
    ["The provider said", call.provider_cache_miss && named(call.provider_cache_miss)],
    ["Session", session],
  ];
}

function correction(entry) {
  const parts = [
    moment(Date.parse(entry.corrected_at)),
    entry.correction_kind === "merge" ? `report ${entry.event_id} from ${entry.reported_by ?? entry.source}` : `by ${entry.corrected_by}`,
    entry.correction_reason,
    entry.cost_usd === undefined ? "it had no cost" : `its cost was ${exactUsd(entry.cost_usd)}`,
    entry.spend_change_usd && `spend ${signedUsd(entry.spend_change_usd)}`,
  ];
  return [CORRECTIONS[entry.correction_kind] ?? entry.correction_kind, named(parts.filter(Boolean).join(" · "))];
}

function section(title, facts) {
  const known = facts.filter(([, value]) => value).flatMap(([label, value]) => [element("dt", {}, label), element("dd", {}, value)]);
  return known.length ? [element("h3", {}, title), element("dl", {}, ...known)] : [];
}
