const format = (options) => new Intl.NumberFormat("en-US", options).format;
const dollars = { style: "currency", currency: "USD" };
const cents = format(dollars);

export const count = format({});
export const counted = (number, one, several) => `${count(number)} ${number === 1 ? one : several}`;
export const percent = format({ style: "percent", maximumFractionDigits: 1 });
export const roundUsd = format({ ...dollars, notation: "compact", maximumSignificantDigits: 3 });
export const usd = (amount) => (amount && Math.abs(amount) < 0.1 ? roundUsd(amount) : cents(amount));
export const millis = (time) => `${count(Number(time.toPrecision(3)))} ms`;
export const share = (part, whole) => (whole ? percent(part / whole) : "–");
export const compact = format({ notation: "compact", maximumSignificantDigits: 3 });
export const exactUsd = format({ ...dollars, maximumFractionDigits: 9 });
export const signedUsd = (amount) => `${amount < 0 ? "−" : "+"}${usd(Math.abs(amount))}`;
export const sentence = (field) => field[0].toUpperCase() + field.slice(1).replaceAll("_", " ");

const formats = new Map();

/** Every time on the page is written in the zone that the address names. */
export function dates(options) {
  const zoned = { ...options, timeZone: new URLSearchParams(location.search).get("tz") }, id = JSON.stringify(zoned);
  if (!formats.has(id)) formats.set(id, new Intl.DateTimeFormat(undefined, zoned));
  return formats.get(id);
}

export const moment = (time) => dates({ month: "short", day: "numeric", hour: "numeric", minute: "2-digit", second: "2-digit" }).format(time);

/** @type {[Intl.RelativeTimeFormatUnit, number][]} */
const UNITS = [["day", 86_400_000], ["hour", 3_600_000], ["minute", 60_000]];

export const duration = (millis) =>
  millis < 120_000 ? `${Math.round(millis / 1000)} s` : millis < 7_200_000 ? `${Math.round(millis / 60_000)} min` : `${count(Math.round(millis / 3_600_000))} h`;

export function ago(millis) {
  const [unit, size] = UNITS.find(([, size]) => millis >= size) ?? [];
  return unit ? new Intl.RelativeTimeFormat("en").format(-Math.floor(millis / size), unit) : "just now";
}
