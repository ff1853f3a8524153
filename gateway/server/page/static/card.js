// A panel is a `node` and a `load(reports)` that fills it. Most are cards, and most cards hold a table.

import { downloadCsv } from "./csv.js";
import { element, fill, link, named, quiet } from "./dom.js";

/** `draw` returns the card's `body`, a `note` and the rows of its `csv`, or null to hide the card. */
export function card(id, title, draw, { tools = [], isStill = false, isLoadedLast = false } = {}) {
  let rows, period;
  const note = element("small"), body = element("div", { className: "body" });
  const onclick = () => node.ariaBusy || downloadCsv(`${id}_${period}`, rows);
  const download = element("button", { className: "plain", ariaLabel: `Download ${title} as CSV`, hidden: true, onclick }, "CSV");
  const heading = element("div", { className: "heading" }, element("h2", {}, title), note, ...tools, download);
  const node = element("section", { id, className: "card" }, heading, body);
  async function load(reports) {
    const drawn = await draw(reports);
    node.hidden = !drawn;
    rows = drawn?.csv;
    period = `${reports.frame.first_day}_${reports.frame.last_day}_${reports.frame.tz.replaceAll(/[/:]/g, "-")}`;
    download.hidden = !(rows?.length > 1);
    note.textContent = drawn?.note ?? "";
    if (drawn?.body) fill(body, drawn.body);
  }
  return { node, body, load, isStill, isLoadedLast };
}

/** A column has a `title`, the `field` of a row that it shows, and optionally `show(value, row)` and a `kind`. */
export function table(columns, rows) {
  const head = ({ title, kind = "", sort }) =>
    element("th", { className: kind, scope: "col", ariaSort: sort?.isChosen ? "descending" : null }, sort ? link(sort.href, title) : title);
  const cell = (row, { field, kind = "", show = (value, _row) => named(value ?? "–") }) =>
    element("td", { className: kind }, show(row[field], row));
  const lines = rows.map((row) => element("tr", {}, ...columns.map((column) => cell(row, column))));
  const parts = [element("thead", {}, element("tr", {}, ...columns.map(head))), element("tbody", {}, ...lines)];
  return element("div", { className: "scrolls" }, element("table", {}, ...parts));
}

/** Returns a line that says so if the gateway cut one of a report's lists, and else no lines. */
export const leftOut = (report, list) =>
  report.truncated.includes(list) ? [quiet("There are too many to list, so those with the fewest calls are left out.")] : [];

/** Returns every field of the records as rows under a header. */
export function csvOf(records) {
  const fields = [...new Set(records.flatMap(Object.keys))];
  return [fields, ...records.map((record) => fields.map((field) => record[field]))];
}

export const nameOf = (key) => (key === null || key === undefined ? element("span", { className: "quiet" }, "(none)") : named(key));
