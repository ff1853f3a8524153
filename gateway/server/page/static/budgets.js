// Who is stopped or near a limit, every budget with its forecast, and the refused calls. Of the filters, only the tenant applies.

import { filterNames, href, isTag, one, tagged, titleOf } from "./address.js";
import { post } from "./api.js";
import { card, csvOf, table } from "./card.js";
import { byId, element, extent, link, named, options, quiet } from "./dom.js";
import { ago, count, counted, dates, percent, usd } from "./format.js";
import { during } from "./periods.js";
import { boundsOf } from "./reports.js";

const NEARLY_SPENT = 0.8;
const ON_OVERVIEW = 6;
const LISTED_MEMBERS = 100; // by the gateway, for each budget
const FIELDS = { tenant: "tenant_id", golem: "golem_id", feature: "feature_id", user: "user_id", session: "session_id", model: "model" };
const MODES = { alert: "alerts only", soft_stop: "soft stop", hard_stop: "hard stop" };

const when = (seconds) => dates({ month: "short", day: "numeric", hour: "numeric", minute: "2-digit" }).format(seconds * 1000);
const since = (seconds) => (seconds ? ` since ${when(seconds)}` : "");

/** Returns the callers that a budget or a suspension names, as filters. */
function whoOf(record) {
  const ids = Object.entries(FIELDS).map(([name, field]) => [name, record[field]]);
  const tags = Object.entries(record.tags ?? {}).map(([name, value]) => [tagged(name), value]);
  return Object.fromEntries([...ids, ...tags].filter(([, value]) => value));
}

/** The same callers, as the API takes them. */
function selectorOf(who) {
  const tags = Object.keys(who).filter(isTag).map((name) => [name.slice(tagged("").length), who[name]]);
  return { ...Object.fromEntries(Object.entries(FIELDS).map(([name, field]) => [field, who[name]])), tags: Object.fromEntries(tags) };
}

const describe = (who) => Object.entries(who).map(([name, value]) => `${isTag(name) ? name.slice(tagged("").length) : name} ${value}`).join(", ") || "everyone";

/** Returns what each limit applies to: a whole budget, or each member of a `per` budget. */
function accountsOf(budget) {
  if (!budget.per) return [{ ...budget, who: whoOf(budget) }];
  const who = (member) => ({ ...whoOf({ ...budget, tenant_id: member.tenant_id }), [budget.per]: member.id });
  return budget.members.map((member) => ({ ...budget, ...member, who: who(member) }));
}

const used = (account) => account.spend_usd / account.limit_usd;
const isStopped = (account) => account.status !== "active";
const toneOf = (account) => (isStopped(account) || used(account) >= 1 ? "bad" : used(account) >= NEARLY_SPENT || account.runs_out_at ? "warn" : "good");

function stateOf(account) {
  if (account.status === "throttled") return `Stopped${since(account.stopped_at)}, until ${when(account.period_end)}`;
  if (isStopped(account)) return `Stopped${since(account.stopped_at)}, until an admin resumes it`;
  if (used(account) >= 1) return "Over its limit, and not stopped";
  return `${percent(used(account))} spent${account.runs_out_at ? `, and likely to run out ${when(account.runs_out_at)}` : ""}`;
}

/** A link to what those callers spent, in the budget's own period if there is one. */
function linkTo(who, budget, text = describe(who)) {
  const nothing = Object.fromEntries([...filterNames(), "without"].map((name) => [name, ""]));
  const time = budget ? during(boundsOf({ start_ms: budget.period_start * 1000, end_ms: budget.period_end * 1000 })) : {};
  return link(href({ ...nothing, tenant: one("tenant"), ...who, ...time, view: "" }), named(text));
}

async function act(action, who, reason) {
  const notice = byId("notice");
  try {
    await post(`v1/budgets/${action}`, { ...selectorOf(who), reason });
    notice.textContent = `${action === "suspend" ? "Suspended" : "Resumed"} ${describe(who)}.`;
  } catch (error) {
    notice.textContent = error.status ? `The gateway refused: ${error.message}.` : "The gateway did not answer, so see below whether that was done.";
  }
  notice.hidden = false;
  byId("refresh").click();
}

function resumeButton(who) {
  const onclick = () => confirm(`Let the calls of ${describe(who)} go ahead again?`) && act("resume", who);
  return element("button", { onclick, ariaLabel: `Resume ${describe(who)}` }, "Resume");
}

function entry({ who, budget, tone, state, action }) {
  const figures = budget ? element("span", {}, element("b", { className: tone }, usd(budget.spend_usd)), element("small", {}, ` of ${usd(budget.limit_usd)} ${budget.period === "day" ? "today" : `this ${budget.period}`}`)) : "";
  const track = budget ? element("div", { className: `track ${tone}` }, element("i", { style: { width: extent(used(budget)) } })) : "";
  const status = element("p", {}, element("small", { className: tone === "good" ? "" : tone }, element("bdi", {}, state)), action ?? "");
  return element("li", {}, element("p", {}, linkTo(who, budget), figures), track, status);
}

/** Returns the suspensions and the accounts, the most urgent first. */
async function standings(reports, { canAct }) {
  const { budgets, suspensions } = await reports.ofTenant("budgets");
  const accounts = budgets.flatMap(accountsOf).sort((a, b) => Number(isStopped(b)) - Number(isStopped(a)) || used(b) - used(a));
  const held = suspensions.map((suspension) => {
    const who = whoOf(suspension), state = `Suspended${since(suspension.since)}${suspension.reason ? `: ${suspension.reason}` : ""}`;
    return { who, tone: "bad", state, action: canAct ? resumeButton(who) : null, budget: null };
  });
  const limited = accounts.map((budget) => {
    const action = canAct && budget.status === "suspended" ? resumeButton(budget.who) : null;
    return { who: budget.who, budget, tone: toneOf(budget), state: stateOf(budget), action };
  });
  return [...held, ...limited];
}

const list = (rows) => element("ul", { className: "gauges accounts" }, ...rows.map(entry));

export const budgetSummary = card("budgets", "Budgets", async (reports) => {
  const rows = await standings(reports, { canAct: false }), more = rows.slice(ON_OVERVIEW).filter((row) => row.tone !== "good").length;
  const all = link(href({ view: "budgets" }), more ? `Show all budgets, with ${count(more)} more stopped or near a limit` : "Show all budgets");
  return rows.length ? { note: "each in its own period", body: [list(rows.slice(0, ON_OVERVIEW)), quiet(all)] } : null;
});

const urgent = card("urgent", "Stopped, or near a limit", async (reports) => {
  const rows = (await standings(reports, { canAct: reports.caller.is_admin })).filter((row) => row.tone !== "good");
  const isCut = (budget) => budget.members.length >= LISTED_MEMBERS && toneOf({ ...budget, ...budget.members[LISTED_MEMBERS - 1] }) !== "good";
  const cut = (await reports.ofTenant("budgets")).budgets.some(isCut) ? [quiet(`Each budget lists only its ${LISTED_MEMBERS} largest spenders.`)] : [];
  const csv = csvOf(rows.map(({ who, budget, state }) => ({ ...who, budget: budget?.name, spend_usd: budget?.spend_usd, limit_usd: budget?.limit_usd, state })));
  return { body: [rows.length ? list(rows) : quiet("Nobody."), ...cut], csv };
});

const all = card("all-budgets", "Budgets", async (reports) => {
  const { budgets } = await reports.ofTenant("budgets");
  if (!budgets.length) return { body: [quiet("None applies. Budgets are set in the configuration file, under [[budgets]].")] };
  const name = (_, budget) => {
    const each = budget.per ? `, each ${titleOf(budget.per).toLowerCase()}` : "";
    const unpriced = budget.unpriced_requests ? `, without ${count(budget.unpriced_requests)} unpriced` : "";
    return element("div", {}, linkTo(whoOf(budget), budget, `${describe(whoOf(budget))}${each}`), element("small", {}, ` · ${budget.period}, ${MODES[budget.mode]}${unpriced}`));
  };
  const columns = [
    { title: "For", kind: "whom", show: name },
    { title: "Spent", field: "spend_usd", kind: "number", show: (amount, budget) => element("span", { className: toneOf(budget) }, usd(amount)) },
    { title: "Limit", field: "limit_usd", kind: "number", show: usd },
    { title: "Forecast", field: "forecast_spend_usd", kind: "number", show: (amount) => (amount === null ? "–" : usd(amount)) },
    { title: "Runs out", field: "runs_out_at", kind: "number quiet wide", show: (time) => (time ? when(time) : "–") },
    { title: "Period ends", field: "period_end", kind: "number quiet wide", show: when },
  ];
  const each = budgets.some((budget) => budget.per) ? [quiet("A budget for each of many shows its largest spender.")] : [];
  return { body: [table(columns, budgets), ...each], csv: csvOf(budgets.map(({ members, ...budget }) => budget)) };
});

const refusals = card("refusals", "Refused calls", async (reports) => {
  const report = await reports.ofTenant("budgets/refusals", { period: "day", tz: reports.frame.tz }), rows = report.refusals;
  if (!rows.length) return null;
  const columns = [
    { title: "Caller", kind: "whom", show: (_, row) => (row.is_remainder ? "All others" : linkTo(whoOf(row))) },
    { title: "Refused by", field: "budget", kind: "text", show: (name) => named(name ?? "a suspension") },
    { title: "Latest", field: "last_at", kind: "number quiet wide", show: (time) => ago(reports.now - time * 1000) },
    { title: "Calls", field: "calls", kind: "number", show: count },
  ];
  const more = report.unlisted_calls ? [quiet(`${counted(report.unlisted_calls, "call", "calls")} of other callers are left out.`)] : [];
  return { note: `since ${when(report.period_start)}`, body: [table(columns, rows), ...more], csv: csvOf(rows) };
});

const kind = element("select", { ariaLabel: "Kind to suspend" }, ...options(Object.fromEntries(Object.keys(FIELDS).map((name) => [name, titleOf(name)]))));
const id = element("input", { ariaLabel: "Name to suspend", placeholder: "Exact name or id", required: true, maxLength: 256, autocomplete: "off" });
const reason = element("input", { ariaLabel: "Reason", placeholder: "Reason", maxLength: 256, autocomplete: "off" });
const form = element("form", { className: "group" }, kind, id, reason, element("button", {}, "Suspend"));
form.addEventListener("submit", (event) => {
  event.preventDefault();
  const who = { ...whoOf({ tenant_id: one("tenant") }), [kind.value]: id.value.trim() };
  if (!id.value.trim() || !confirm(`Stop the calls of ${describe(who)}${who.tenant ? "" : ", in every tenant"}?`)) return;
  act("suspend", who, reason.value.trim() || undefined);
  form.reset();
});

const suspend = card("suspend", "Suspend", async ({ caller }) => (caller.is_admin ? { note: "until an admin resumes it" } : null));
suspend.body.append(form);

export const budgets = [urgent, all, refusals, suspend];
