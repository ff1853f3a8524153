// Spend over time, stacked by a grouping. A click on a bar, or a drag across several, chooses that time.

import { DIMENSIONS, among, go, href, isTag, one, only } from "./address.js";
import { card, nameOf } from "./card.js";
import { offer } from "./controls.js";
import { element, extent, fill, link, options } from "./dom.js";
import { count, dates, roundUsd, usd } from "./format.js";
import { describe, during } from "./periods.js";
import { hasSavings } from "./totals.js";

const MAX_SERIES = 6;
const MAX_LABELS = 7;
const STACKS = { ...DIMENSIONS, savings: "Spend and savings" };
const clock = { hour: "numeric", minute: "2-digit" }, day = { month: "short", day: "numeric" };
const LABELS = { minute: clock, hour: clock, day, week: day, month: { month: "short", year: "numeric" } };
const HOURS_OF_A_DAY = 26; // beyond them, an hour's label needs its weekday

const [scale, plot, times, legend] = ["scale", "bars", "times", "legend"].map((id) => element("div", { id }));
const readout = element("p", { id: "readout", className: "quiet" });
const slider = element("div", { id: "chart", role: "slider", tabIndex: 0, ariaLabel: "Spend over time", ariaValueMin: "0" }, scale, plot, times);
export const stack = element("select", { id: "stack", onchange: () => go(href({ stack: stack.value })) }, ...options(STACKS));

let bars = [], series = [];
let chosen = null; // the bar under the pointer or the keyboard
let anchor = null; // the bar at which a selection began

async function draw(reports) {
  const by = isTag(one("stack")) ? one("stack") : among("stack", STACKS);
  offer([by], stack);
  stack.value = by;
  const { unit, bars: spans } = reports.frame;
  const label = unit === "hour" && spans.length > HOURS_OF_A_DAY ? { weekday: "short", ...clock } : LABELS[unit];
  const report = await reports.ask("spend", { group_by: unit, then_by: by === "savings" ? "" : by, limit: MAX_SERIES });
  bars = spans.map((span) => ({ ...span, spend: 0, requests: 0, amounts: new Map() }));
  const barOf = new Map(bars.flatMap((bar) => bar.keys.map((key) => [key, bar])));
  const found = new Map();
  for (const group of report.groups) {
    const bar = barOf.get(group.key);
    if (!bar) continue; // all time has just gained a day, which the next refresh draws
    bar.spend += group.spend_usdc;
    bar.requests += group.requests;
    for (const { amount, ...part } of partsOf(group, by, report)) {
      if (!found.has(part.id)) found.set(part.id, { ...part, total: 0 });
      found.get(part.id).total += amount;
      bar.amounts.set(part.id, (bar.amounts.get(part.id) ?? 0) + amount);
    }
  }
  series = [...found.values()];
  if (by !== "savings") series = [...series.filter((s) => s.filter).sort((a, b) => b.total - a.total), ...series.filter((s) => !s.filter)];
  series.forEach((part, place) => (part.colour = part.id === "rest" ? "rest" : `series-${place}`));
  paint(dates(label).format);
  const row = (bar) => [bar.from, bar.to, ...series.map((part) => bar.amounts.get(part.id) ?? 0)];
  return { csv: [["from", "to", ...series.map((part) => part.name ?? "(none)")], ...bars.map(row)] };
}

function partsOf(group, by, report) {
  if (by === "savings") {
    const saved = hasSavings(report) ? [{ id: "saved", name: "Saved", amount: group.saved_usdc }] : [];
    return [{ id: "spend", name: "Spend", amount: group.spend_usdc }, ...saved];
  }
  return group.groups.map(({ key, is_remainder, spend_usdc: amount }) =>
    is_remainder ? { id: "rest", name: "All others", amount } : { id: JSON.stringify(key), name: key, filter: { [by]: key }, amount },
  );
}

function paint(label) {
  const amounts = (bar) => series.map((part) => Math.max(0, bar.amounts.get(part.id) ?? 0));
  const top = roundUp(Math.max(...bars.map((bar) => amounts(bar).reduce((sum, amount) => sum + amount, 0))));
  const piece = (amount, place) => element("i", { className: series[place].colour, style: { height: extent(amount / top) } });
  plot.replaceChildren(...bars.map((bar) => element("div", {}, ...amounts(bar).map(piece))));
  fill(scale, [top, top / 2, 0].map((amount) => element("span", {}, roundUsd(amount))));
  const every = Math.ceil(bars.length / MAX_LABELS), half = Math.floor(every / 2);
  const mark = (bar, place) => element("span", { style: { left: extent((place + 0.5) / bars.length) } }, label(bar.start_ms));
  fill(times, bars.map(mark).filter((_, place) => place % every === half && place + half <= bars.length));
  choose(chosen);
}

function roundUp(amount) {
  if (!(amount > 0)) return 1;
  const power = 10 ** Math.floor(Math.log10(amount));
  return power * [1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10].find((factor) => factor * power >= amount * 0.999);
}

const latest = () => Math.max(0, bars.findLastIndex((bar) => bar.requests));
const selection = () => bars.slice(Math.min(anchor ?? chosen, chosen), Math.max(anchor ?? chosen, chosen) + 1);

/** The readout and the legend give the figures of the selection, or with null those of the whole period. */
function choose(place) {
  if (!bars.length) return;
  chosen = place === null ? null : Math.max(0, Math.min(bars.length - 1, place));
  if (chosen === null) anchor = null;
  const shown = chosen === null ? bars : selection();
  const sum = (read) => shown.reduce((total, bar) => total + read(bar), 0);
  const span = describe(shown[0], shown.at(-1));
  const text = `${span}: ${usd(sum((bar) => bar.spend))} spent. Requests: ${count(sum((bar) => bar.requests))}`;
  bars.forEach((bar, n) => plot.children[n].classList.toggle("chosen", chosen !== null && shown.includes(bar)));
  readout.textContent = chosen !== null ? text : series.length ? "Click a bar, or drag across several, to look closer." : "No requests in this period.";
  Object.assign(slider, { ariaValueMax: bars.length - 1, ariaValueNow: chosen ?? latest(), ariaValueText: text });
  const entry = (part) => {
    const content = [element("i", { className: part.colour }), nameOf(part.name), element("small", {}, usd(sum((bar) => bar.amounts.get(part.id) ?? 0)))];
    return part.filter ? link(href(only(part.filter)), ...content) : element("span", {}, ...content);
  };
  fill(legend, series.map(entry));
}

function zoom() {
  if (chart.node.ariaBusy) return; // its bars are still those of another view
  const shown = selection();
  choose(null);
  go(href(during({ from: shown[0].from, to: shown.at(-1).to })));
}

function barAt({ clientX }) {
  const { left, width } = plot.getBoundingClientRect();
  return Math.floor(((clientX - left) / width) * bars.length);
}

plot.addEventListener("pointerdown", (event) => {
  if (event.button) return;
  plot.setPointerCapture(event.pointerId);
  anchor = null;
  choose(barAt(event));
  anchor = chosen;
});
plot.addEventListener("pointermove", (event) => choose(barAt(event)));
plot.addEventListener("pointerup", () => anchor !== null && zoom());
for (const leaving of ["pointerleave", "pointercancel"]) plot.addEventListener(leaving, () => choose(null));
slider.addEventListener("blur", () => choose(null));
slider.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && chosen !== null) return zoom();
  if (event.key === "Escape") return choose(null);
  const step = { ArrowLeft: -1, ArrowRight: 1, Home: -Infinity, End: Infinity }[event.key];
  if (!step || event.altKey) return;
  event.preventDefault();
  anchor = event.shiftKey ? (anchor ?? chosen ?? latest()) : null;
  choose(chosen === null && Number.isFinite(step) ? latest() : chosen + step);
});

export const chart = card("over-time", "Spend over time", draw, { tools: [element("label", { htmlFor: "stack" }, "Stack by"), stack] });
chart.body.append(slider, legend, readout);
