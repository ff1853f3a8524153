// The words for one call's cache miss, and a table of such calls.

import { href, one, only } from "./address.js";
import { addressOf } from "./call.js";
import { table } from "./card.js";
import { link, named } from "./dom.js";
import { count, duration, moment, sentence, usd } from "./format.js";

export const causeName = sentence;
export const priceOf = (call) => (call.cache_miss === "compacted" ? "not waste" : "cache_waste_usd" in call ? usd(call.cache_waste_usd) : "unpriced");

/** The cause, with the pause or the place if that says more. */
export function why({ cache_miss: cause, cache_miss_at: at, cache_idle_ms: idle }) {
  if (cause === "expired" && idle) return `${causeName(cause)} after ${duration(idle)}`;
  return at && !cause.startsWith(at) ? `${causeName(cause)} at ${at}` : causeName(cause);
}

export function missTable(misses) {
  const session = (id) => (id ? link(href(only({ session: id })), named(id)) : "–");
  const columns = [
    { title: "Time", field: "timestamp", kind: "time", show: (time, call) => link(addressOf(call), moment(Date.parse(time))) },
    { title: "Cause", field: "cache_miss", kind: "why", show: (_, call) => named(why(call)) },
    { title: "Model", field: "model", kind: "text wide" },
    { title: "Golem", field: "golem_id", kind: "text wide" },
    ...(one("session") ? [] : [{ title: "Session", field: "session_id", kind: "text onward", show: session }]),
    { title: "Tokens lost", field: "cache_missed_tokens", kind: "number quiet wide", show: count },
  ].filter(({ field }) => misses.some((call) => field in call));
  return table([...columns, { title: "Waste", kind: "number", show: (_, call) => priceOf(call) }], misses);
}
