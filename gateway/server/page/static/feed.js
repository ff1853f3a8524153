// The live events. A subscriber costs the gateway work for each one, so under load this takes samples.

import { one } from "./address.js";
import { TooSlow, pause, subscribe } from "./api.js";
import { byId, element, named } from "./dom.js";
import { count, counted, dates, millis, usd } from "./format.js";

const ROWS = 50;
const MAX_A_SECOND = 200;
const REST_MS = 2000;
const POLL_SECONDS = 2;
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
  error_message: String,
  reason: String,
  strategy: String,
};

const [node, rows, status, pauseButton] = ["live", "feed", "feed-state", "pause"].map((id) => byId(id));
const everyType = byId("every-type", HTMLInputElement);
let following = null;
let tenant = "", zone = "";
let cursor = ""; // where to resume, so that no event is missed between two connections
let isBuffered = false; // whether a proxy holds a response back until it ends
let isPaused = false;

export const feed = { node, load() {} };

/** Subscribes while the feed is in view, and at no other time. */
export function updateFeed({ afresh = false } = {}) {
  const isWanted = node.isConnected && !(byId("board").hidden || document.hidden || isPaused);
  const isOtherView = tenant !== one("tenant") || zone !== one("tz");
  if (isOtherView) rows.replaceChildren();
  if (isOtherView) cursor = "";
  [tenant, zone] = [one("tenant"), one("tz")];
  if (afresh || isOtherView || !isWanted) {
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
  for (let state = "connecting"; !signal.aborted; ) {
    const query = { tenant, cursor, type: everyType.checked ? "" : OUTCOMES, seconds: isBuffered && POLL_SECONDS };
    showState(state);
    try {
      state = await read(query, signal, state === "sampled" ? state : "live");
    } catch (error) {
      if (signal.aborted) return;
      if (error.status === 401) return dispatchEvent(new CustomEvent("key-refused", { detail: error.message }));
      if (error.status === 400 && cursor) {
        rows.prepend(row({ type: "Lagged" }));
        cursor = "";
      }
      isBuffered ||= error instanceof TooSlow;
      state = "reconnecting";
    }
    if (signal.aborted || state === "live") continue;
    showState(state);
    await pause(REST_MS);
  }
}

const showState = (state) => (status.textContent = state === "live" && isBuffered ? `live, every ${POLL_SECONDS} s` : state);

/** Returns the state in which the stream ended. */
async function read(query, signal, state) {
  const began = performance.now();
  let since = began, seen = 0;
  for await (const piece of subscribe(query, signal)) {
    signal.throwIfAborted();
    if (performance.now() - since > 1000) [since, seen, state] = [performance.now(), 0, "live"];
    showState(state);
    cursor = piece.cursor ?? cursor;
    rows.prepend(...piece.events.slice(-ROWS).reverse().map(row));
    while (rows.children.length > ROWS) rows.lastChild.remove();
    if ((seen += piece.events.length) > MAX_A_SECOND) {
      cursor = "";
      return "sampled";
    }
  }
  // A stream that lasted is opened again at once, and so learns at once why it ended.
  return performance.now() - began > 1000 ? "live" : "reconnecting";
}

const gap = ({ skipped }) => (skipped ? `${counted(skipped, "event", "events")} skipped` : "events may have been missed");

function row(event) {
  const details = Object.entries(DETAILS).filter(([name]) => name in event).map(([name, show]) => show(event[name]));
  const cell = (content, className = "") => element("td", { className }, content);
  return element(
    "tr",
    {},
    cell(event.timestamp ? dates({ timeStyle: "medium" }).format(new Date(event.timestamp)) : "", "quiet"),
    cell(event.type, TONES[event.type]),
    cell(named([event.tenant_id, event.golem_id].filter(Boolean).join("/"))),
    cell(named(event.model ?? "")),
    cell(named(event.type === "Lagged" ? gap(event) : details.join(" · ")), "quiet"),
  );
}
