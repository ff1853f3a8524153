// Asks the gateway for reports of the range and the filters that the address has.

import { filters, one, tagged } from "./address.js";
import { get } from "./api.js";
import { add, chosenPeriod, chosenRange, floor, parse } from "./periods.js";

const ALL_TIME = { from: "0001-01-02" };
const tz = Intl.DateTimeFormat().resolvedOptions().timeZone;

/** The rows that a grouping is asked for. Cards share the answer, since grouping can take seconds. */
export const TOP = 100;

export const boundsOf = ({ start, end }) => ({ from: new Date(start).toISOString(), to: new Date(end).toISOString() });

export async function openReports(signal, maxAge) {
  const ofTenant = (path, query) => get(`v1/${path}`, { tenant: one("tenant"), ...query }, signal, maxAge);
  // Its end is the gateway's own time, which this machine's may not be.
  const now = (await ofTenant("analytics/performance")).period_end * 1000 - 1;
  const ask = (name, query) => ofTenant(`analytics/${name}`, { tz, ...filters(), ...(name === "spend" && { forecast: "false" }), ...query });
  const chosen = chosenRange(now);
  const bounds = chosen ? boundsOf(chosen) : ALL_TIME;
  const forecast = String(["week", "month"].includes(chosenPeriod()));
  return {
    now,
    bounds,
    before: chosen?.before,
    ofTenant,
    ask: (name, query) => ask(name, { ...bounds, ...query }),
    totals: (range) => ask("spend", { ...(range ? boundsOf(range) : { ...bounds, forecast }), limit: 1 }),
    top: async (name, query) => (await ask("spend", { ...bounds, group_by: name, limit: TOP, ...query })).groups,
    /** Returns the tags that the calls have, as groupings, with the most common first. */
    tags: async () => (await ask("tags", bounds)).tag_names.map(tagged),
    ever: () => ask("spend", { ...ALL_TIME, limit: 1 }),
    /** Returns the chosen range, or for all time the days from the first request to the last. */
    async range() {
      if (chosen) return chosen;
      const days = (await ask("spend", { ...bounds, group_by: "day", limit: 1 })).groups.map((day) => parse(day.key));
      return { start: days[0] ?? floor(now, "day"), end: add(days.at(-1) ?? floor(now, "day"), 1, "day") };
    },
  };
}
