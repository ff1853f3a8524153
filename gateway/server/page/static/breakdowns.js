// Who spent the most, by one grouping to a card.

import { DIMENSIONS, go, href, isTag, one, only } from "./address.js";
import { card, csvOf, nameOf, table } from "./card.js";
import { offer } from "./controls.js";
import { element, extent, link, quiet } from "./dom.js";
import { count, usd } from "./format.js";

const FEW = 5;

function ranking(name, groups) {
  const isOpen = one("more") === name, rest = groups.slice(FEW);
  const largest = Math.max(...groups.filter((group) => !group.is_remainder).map((group) => group.spend_usdc));
  const label = (key, group) => {
    if (group.is_remainder) return element("span", { className: "quiet" }, "All others");
    const bar = element("i", { style: { width: extent(group.spend_usdc / largest || 0) } });
    return element("div", { className: "ranked" }, bar, link(href(only({ [name]: key })), nameOf(key)));
  };
  const columns = [
    { title: "Name", field: "key", kind: "name", show: label },
    { title: "Requests", field: "requests", kind: "number quiet", show: count },
    { title: "Spend", field: "spend_usdc", kind: "number", show: usd },
  ];
  const restSpent = rest.reduce((sum, group) => sum + group.spend_usdc, 0);
  const toggle = isOpen ? link(href({ more: "" }), "Show fewer") : link(href({ more: name }), `Show the others: ${usd(restSpent)}`);
  return {
    body: [table(columns, isOpen ? groups : groups.slice(0, FEW)), ...(rest.length ? [quiet(toggle)] : [])],
    csv: csvOf(groups.map(({ key, ...figures }) => ({ [name]: key, ...figures }))),
  };
}

function breakdown(name) {
  return card(`top-${name}`, `${DIMENSIONS[name]}s`, async (reports) => {
    const groups = await reports.top(name);
    const isDull = name === "tenant" ? groups.length < 2 : groups.every((group) => group.key === null);
    return isDull ? null : ranking(name, groups);
  });
}

const tag = element("select", { id: "by-tag", ariaLabel: "Tag to group by", onchange: () => go(href({ by_tag: tag.value })) });

async function drawTag(reports) {
  const tags = [...[one("by_tag")].filter(isTag), ...(await reports.tags())];
  if (!tags.length) return null;
  offer([...new Set(tags)], tag);
  tag.value = tags[0];
  return ranking(tags[0], await reports.top(tags[0]));
}

export const breakdowns = [
  ...["model", "user", "session", "golem", "feature", "tenant"].map(breakdown),
  card("top-tag", "Tags", drawTag, { tools: [tag] }),
];
