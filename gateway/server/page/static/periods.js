// The choice of time. The gateway works out every range and bar, so nothing here knows the calendar.

import { among, one } from "./address.js";
import { dates } from "./format.js";

export const MINUTE = 60_000, HOUR = 60 * MINUTE, DAY = 24 * HOUR;
export const PERIODS = {
  "7d": "Last 7 days", "30d": "Last 30 days", hour: "Last hour", day: "Today", yesterday: "Yesterday",
  week: "This week", month: "This month", last_month: "Last month", all: "All time",
};
export const NO_RANGE = { from: "", to: "", through: "" };

export const chosenPeriod = () => (Object.keys(NO_RANGE).some(one) ? "custom" : among("period", PERIODS));

/** The parameters with which the gateway works out the timeframe. */
export const chosenTime = () => ({ preset: among("period", PERIODS), from: one("from"), to: one("to"), through: one("through"), tz: one("tz") });

/** Returns the changes to the address that choose a range. */
export const during = (range) => ({ period: "", ...NO_RANGE, ...range });

export function describe(first, last = first) {
  if (first.is_whole_days && last.is_whole_days) return dates({ dateStyle: "medium" }).formatRange(first.start_ms, last.end_ms - 1);
  return dates({ month: "short", day: "numeric", hour: "numeric", minute: "2-digit" }).formatRange(first.start_ms, last.end_ms);
}

export function isZone(timeZone) {
  try {
    return Boolean(new Intl.DateTimeFormat("en", { timeZone }));
  } catch {
    return false;
  }
}

export const ownZone = () => [Intl.DateTimeFormat().resolvedOptions().timeZone ?? "", "UTC"].find(isZone);
