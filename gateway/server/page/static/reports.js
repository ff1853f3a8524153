// Asks the gateway for reports of the time and the filters that the address has.

import { filters, one, tagged } from "./address.js";
import { get, whoAmI } from "./api.js";
import { chosenPeriod, chosenTime } from "./periods.js";

const ALL_TIME = { from: "0001-01-02" };

/** The rows that a grouping is asked for. Cards share the answer, since grouping can take seconds. */
export const TOP = 100;

export const boundsOf = (span) => ({ from: new Date(span.start_ms).toISOString(), to: new Date(span.end_ms).toISOString() });

export async function openReports(signal, maxAge) {
  let oldest = Infinity;
  async function ofTenant(path, query) {
    const { body, at } = await get(`v1/${path}`, { tenant: one("tenant"), ...query }, signal, maxAge);
    oldest = Math.min(oldest, at);
    return body;
  }
  const caller = await whoAmI();
  const frame = await ofTenant("analytics/timeframe", chosenTime());
  const ask = (name, query) => ofTenant(`analytics/${name}`, { tz: frame.tz, ...filters(), ...(name === "spend" && { forecast: "false" }), ...query });
  const bounds = chosenPeriod() === "all" ? ALL_TIME : boundsOf(frame);
  const forecast = String(["week", "month"].includes(chosenPeriod()));
  return {
    caller,
    frame,
    now: frame.now_ms, // the gateway's own time, which this machine's may not be
    ofTenant,
    ask: (name, query) => ask(name, { ...bounds, ...query }),
    totals: (span) => ask("spend", { ...(span ? boundsOf(span) : { ...bounds, forecast }), limit: 1 }),
    top: async (name) => (await ask("spend", { ...bounds, group_by: name, limit: TOP })).groups,
    /** Returns the tags that the calls have, as groupings, with the most common first. */
    tags: async () => (await ask("tags", bounds)).tag_names.map(tagged),
    ever: () => ask("spend", { ...ALL_TIME, limit: 1 }),
    /** Loads a panel, and returns the time of the oldest answer that it used. */
    async load(panel) {
      oldest = Infinity;
      await panel.load(this);
      signal.throwIfAborted();
      return oldest;
    },
  };
}
