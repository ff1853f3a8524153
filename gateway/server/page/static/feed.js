// The live events. A subscriber costs the gateway work for each one, so under load this takes samples.

import { one } from "./address.js";
import { pause, subscribe } from "./api.js";
import { byId, element, named } from "./dom.js";
import { count, counted, millis, usd } from "./format.js";

const ROWS = 50;
const MAX_A_SECOND = 200;
const REST_MS = 2000;
const OUTCOMES = "InferenceEnd,CacheHit,InferenceError,ProviderFallback,CacheInvalidation,CompactionTriggered";
const TONES = { CacheHit: "good", ProviderFallback: "warn", InferenceError: "bad" };
const DETAILS = {
  failed_provider: (name) => `from ${name}`,
  fallback_provider: (name) => `to ${name}`,
  cache_layer: String,
  input_tokens: (tokens) => `${count(tokens)} in`,
  output_tokens: (tokens) => `${count(tokens)} out`,
  token_count: (tokens) => `${count(tokens)} so far`,
  cost_usd: usd,
  savings_usd: (amount) => `${usd(amount)} saved`,
  latency_ms: millis,
  entries: (entries) => counted(entries, "entry", "entries"),
  error_type: String,
  error: String,
  reason: String,
  strategy: String,
};

const [node, rows, status, pauseButton] = ["live", "feed", "feed-state", "pause"].map((id) => byId(id));
const everyType = byId("every-type", HTMLInputElement);
let following = null;
let tenant = "";
let isPaused = false;

export const feed = { node, load() {} };

/** Subscribes while the feed is in view, and at no other time. */
export function updateFeed({ afresh = false } = {}) {
  const isWanted = node.isConnected && !(byId("board").hidden || document.hidden || isPaused);
  const isOtherTenant = tenant !== one("tenant");
  if (isOtherTenant) rows.replaceChildren();
  tenant = one("tenant");
  if (afresh || isOtherTenant || !isWanted) {
    following?.abort();
    following = null;
    showState(isPaused ? "paused" : "");
  }
  if (isWanted && !following) follow((following = new AbortController()).signal);
}

everyType.addEventListener("change", () => updateFeed({ afresh: true }));
pauseButton.addEventListener("click", () => {
  isPaused = !isPaused;
  pauseButton.textContent = isPaused ? "Resume" : "Pause";
  updateFeed();
});

/** Runs until the signal aborts. */
async function follow(signal) {
  const query = { tenant, type: everyType.checked ? "" : OUTCOMES };
  for (let state = "connecting"; !signal.aborted; await pause(REST_MS)) {
    try {
      state = await read(query, signal, state === "sampled" ? state : "live");
    } catch {
      state = "reconnecting";
    }
    if (!signal.aborted) showState(state);
  }
}

const showState = (state) => (status.textContent = state);

async function read(query, signal, state) {
  let since = performance.now(), seen = 0;
  for await (const events of subscribe(query, signal)) {
    if (performance.now() - since > 1000) [since, seen, state] = [performance.now(), 0, "live"];
    showState(state);
    rows.prepend(...events.slice(-ROWS).reverse().map(row));
    while (rows.children.length > ROWS) rows.lastChild.remove();
    if ((seen += events.length) > MAX_A_SECOND) return "sampled";
  }
  return "reconnecting";
}

function row(event) {
  const details = Object.entries(DETAILS).filter(([name]) => name in event).map(([name, show]) => show(event[name]));
  const cell = (content, className = "") => element("td", { className }, content);
  return element(
    "tr",
    {},
    cell(event.timestamp ? new Date(event.timestamp).toLocaleTimeString() : "", "quiet"),
    cell(event.type, TONES[event.type]),
    cell(named([event.tenant_id, event.golem_id].filter(Boolean).join("/"))),
    cell(named(event.model ?? "")),
    cell(named(event.type === "Lagged" ? `${counted(event.skipped, "event", "events")} skipped` : details.join(" · ")), "quiet"),
  );
}
