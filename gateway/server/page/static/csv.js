// Saves rows as a CSV file.

import { element } from "./dom.js";

const FORMULA = /^(\s*[-=+@]|[\t\r\n])/;
const decimal = new Intl.NumberFormat("en-US", { useGrouping: false, maximumFractionDigits: 9 }).format; // never 2e-7

/** Text that a spreadsheet would run as a formula gets an apostrophe, as it does in the gateway's exports. */
function cell(value) {
  if (value && typeof value === "object") return cell(JSON.stringify(value));
  if (typeof value === "number") return decimal(value);
  if (typeof value !== "string") return value ?? "";
  return `"${value.replace(FORMULA, "'$1").replaceAll('"', '""')}"`;
}

export function downloadCsv(name, rows) {
  const lines = rows.map((row) => `${row.map(cell).join(",")}\r\n`);
  const href = URL.createObjectURL(new Blob(["\ufeff", ...lines], { type: "text/csv" })); // the mark makes Excel read UTF-8
  element("a", { href, download: `${name}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
