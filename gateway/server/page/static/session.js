// One session, drawn as a bar for each call: what it read from the cache, wrote to it, and lost.

import { href, one, only } from "./address.js";
import { addressOf } from "./call.js";
import { card, csvOf } from "./card.js";
import { byId, element, extent, link, named, quiet } from "./dom.js";
import { compact, count, counted, dates, moment } from "./format.js";
import { causeName, missTable, priceOf, why } from "./misses.js";
import { DAY, MINUTE } from "./periods.js";

const PARTS = { read: "Read", lost: "Lost", written: "Newly written", uncached: "Not cached" };
const PAUSE = 5 * MINUTE;
const LANES = 3, LETTER_PX = 7, LABEL_PADDING_PX = 16, FRAME_PX = 90, TICK_PX = 150;

const timeOf = (call) => Date.parse(call.timestamp);
const isMiss = (call) => "cache_miss" in call;

/** `choose(reports)` returns the id of the session to draw, if any. */
export function sessionCard(id, title, choose) {
  return card(id, title, async (reports) => {
    const session = await choose(reports);
    if (!session) return null;
    const isChosen = session === one("session"), cursor = isChosen ? one("cursor") : "";
    // A filter by cause chooses sessions, but a miss makes sense only among the calls around it.
    const page = await reports.ask("calls", { session, cache_miss: "", status: "ok", limit: 1000, cursor });
    const calls = [...page.calls].reverse(), misses = calls.filter(isMiss);
    if (!calls.length) return null;
    const opened = { ...only({ session }), cache_miss: "" };
    const onward = [
      !isChosen && link(href(opened), "Open ", named(session)),
      page.next_cursor && link(href({ ...opened, cursor: page.next_cursor }), "Earlier calls"),
      cursor && link(href({}), "Latest calls"),
      isChosen && link(href({ view: "calls" }), "List its calls"),
    ];
    const keys = Object.entries(PARTS).map(([part, label]) => element("span", {}, element("i", { style: { background: `var(--${part})` } }), label));
    const legend = element("div", { className: "key" }, ...keys, element("p", { className: "pager" }, ...onward.filter(Boolean)));
    return {
      note: `${counted(calls.length, "call", "calls")}${page.next_cursor || cursor ? ", and there are more" : ""}`,
      body: [drawing(calls), legend, ...(!isChosen ? [] : misses.length ? [missTable(misses)] : [quiet("None of these calls is known to have missed.")])],
      csv: csvOf(calls),
    };
  });
}

function drawing(calls) {
  const slots = placed(calls), tallest = Math.max(1, ...calls.map((call) => call.input_tokens ?? 0));
  const pixels = byId("board").clientWidth - FRAME_PX;
  const pauses = slots.filter((slot) => slot.pauseAt).map((slot) => element("i", { className: "pause", style: { left: extent(slot.pauseAt) } }));
  const summary = `The input tokens of ${counted(calls.length, "call", "calls")} in order. A dashed line is a pause of over five minutes.`;
  return element(
    "div",
    { className: "timeline", role: "group", ariaLabel: summary },
    element("div", { className: "scale" }, ...[tallest, tallest / 2, 0].map((tokens) => element("span", {}, compact(tokens)))),
    element("div", { className: "plot" }, ...pauses, ...slots.map((slot) => bar(slot, tallest)), ...pins(slots, pixels)),
    element("div", { className: "ticks" }, ...ticks(slots, pixels)),
  );
}

/** Calls stand side by side, since by the clock one night's pause would leave no room for them. */
function placed(calls) {
  const isAfterPause = calls.map((call, n) => n > 0 && timeOf(call) - timeOf(calls[n - 1]) > PAUSE);
  const pauses = isAfterPause.filter(Boolean).length;
  const gap = pauses && Math.min(Math.max(1, calls.length / 60), calls.length / 4 / pauses);
  const width = 1 / Math.max(calls.length + gap * pauses, 24);
  let end = 0;
  return calls.map((call, n) => {
    const left = end + (isAfterPause[n] ? gap * width : 0), pauseAt = isAfterPause[n] && (end + left) / 2;
    end = left + width;
    return { call, left, width, middle: left + width / 2, pauseAt };
  });
}

/** What a call lost, it wrote again or paid for in full, so that comes out of those two. */
function partsOf({ input_tokens: input = 0, cache_read_tokens: read = 0, cache_write_tokens: wrote = 0, cache_missed_tokens: missed = 0, cache_miss: cause }) {
  const lost = cause === "compacted" ? 0 : missed, written = Math.max(wrote - lost, 0);
  return { read, lost, written, uncached: Math.max(input - read - lost - written, 0) };
}

function bar({ call, left, width }, tallest) {
  const input = call.input_tokens ?? 0;
  let below = 0;
  const stops = Object.entries(partsOf(call)).map(([part, tokens]) => `var(--${part}) 0 ${extent((below += tokens) / (input || 1))}`);
  const title = [
    [moment(timeOf(call)), call.model, call.thread_id && `thread ${call.thread_id}`].filter(Boolean).join(" · "),
    `Of ${count(input)} tokens it read ${count(call.cache_read_tokens ?? 0)} and wrote ${count(call.cache_write_tokens ?? 0)}`,
    ...(isMiss(call) ? [`${why(call)}: ${count(call.cache_missed_tokens)} lost, ${priceOf(call)}`] : []),
  ].join("\n");
  const style = { left: extent(left), width: extent(width < 1 / 250 ? width : width * 0.85), height: extent(input / tallest), background: `linear-gradient(to top, ${stops})` };
  return element("a", { className: isMiss(call) ? "bar missed" : "bar", href: addressOf(call), tabIndex: -1, title, style });
}

/** Marks every miss. The dearest get the room for their labels first, and the rest a dot. */
function pins(slots, pixels) {
  const lanes = Array.from({ length: LANES }, () => []);
  const misses = slots.filter(({ call }) => isMiss(call)).sort((a, b) => (b.call.cache_waste_usd ?? 0) - (a.call.cache_waste_usd ?? 0));
  return misses.map(({ call, middle }) => {
    const label = `${causeName(call.cache_miss)} · ${priceOf(call)}`, size = (label.length * LETTER_PX + LABEL_PADDING_PX) / pixels;
    const from = Math.max(0, Math.min(middle - size / 2, 1 - size)), to = from + size;
    const lane = lanes.findIndex((taken) => taken.every((other) => other.to <= from || to <= other.from));
    lanes[lane]?.push({ from, to });
    const traits = { href: addressOf(call), title: `${why(call)}: ${priceOf(call)}` };
    const mark = lane < 0
      ? element("a", { ...traits, className: "dot", tabIndex: -1, style: { left: extent(middle) } })
      : element("a", { ...traits, className: "label", style: { left: extent(from), width: extent(size) } }, label);
    const className = `pin lane-${lane < 0 ? "none" : lane} ${call.cache_miss === "compacted" ? "quiet" : "bad"}`;
    return element("div", { className }, element("i", { style: { left: extent(middle) } }), mark);
  });
}

function ticks(slots, pixels) {
  const isLong = timeOf(slots.at(-1).call) - timeOf(slots[0].call) > DAY / 2, step = TICK_PX / pixels;
  let next = 0;
  return slots.flatMap(({ call, left }, n) => {
    if (left < next || (n && left > 1 - step * 0.7)) return [];
    next = left + step;
    const text = dates({ ...(isLong || !n ? { month: "short", day: "numeric" } : {}), hour: "numeric", minute: "2-digit" }).format(timeOf(call));
    return [element("span", { style: { left: extent(left) } }, text)];
  });
}
