// Decides what the page shows, and keeps it fresh while it is in view.

import { filters, go, href, one } from "./address.js";
import { Refusal, TooSlow, forgetAnswers, key, pause } from "./api.js";
import { breakdowns } from "./breakdowns.js";
import { budgetSummary, budgets } from "./budgets.js";
import { cache } from "./cache.js";
import { showCall } from "./call.js";
import { calls, dearest, failures, latestFailures } from "./calls.js";
import { changes } from "./changes.js";
import { chart, stack } from "./chart.js";
import { chosenView, offer, showControls } from "./controls.js";
import { byId, fill, link, named } from "./dom.js";
import { feed, updateFeed } from "./feed.js";
import { duration } from "./format.js";
import { answered, hitRates, layers } from "./gauges.js";
import { chosenPeriod, isZone, ownZone } from "./periods.js";
import { quality } from "./quality.js";
import { openReports } from "./reports.js";
import { totals } from "./totals.js";

const MIN_REST_MS = 5000, MAX_REST_MS = 600_000, MAX_LIVE_REST_MS = 10_000;
const RETRY_MS = 2000;
const FRESH_MS = 15_000; // a figure that is older says how old
const REST_FOR_EACH_MS_OF_WORK = 10; // on a large ledger, an open page must not slow ingest
const GLANCE_MS = 150;
const VIEWS = {
  overview: [totals, chart, changes, ...breakdowns, dearest, budgetSummary],
  cache,
  calls: [calls],
  failures: [failures, latestFailures],
  budgets,
  quality,
  live: [answered, hitRates, layers, budgetSummary, feed],
};

const board = byId("board");
let running = new AbortController();
let rest = MIN_REST_MS, lastWork = 0;
let shown = null; // the address, less any open call, that the panels were last drawn for
let frame; // the gateway's reading of that address's time
const askedAt = new Map(); // for each panel, when its figures were asked for

async function run(signal) {
  for (let isCallShown = false; !signal.aborted; ) {
    try {
      if (!isCallShown) await showCall(signal);
      isCallShown = true;
      await refresh(signal);
    } catch (error) {
      if (signal.aborted) return;
      // A link can name a tenant that the key may not read, and the key still be good.
      if (error.isForbidden && (one("tenant") || one("call"))) return mend({ tenant: "" }, `The link is for another tenant, and ${error.message}.`);
      if (error.wantsKey) return askForKey(error.message);
      if (error.status === 400 && one("cursor")) return mend({}, "The link's place in the list is not valid, so this is the first page.");
      forgetAnswers();
      [rest, lastWork] = [MIN_REST_MS, 0];
      show("board");
      if (error.status === 400) {
        const start = `?view=${chosenView()}${error.message.includes("time zone") ? "&tz=UTC" : ""}`;
        return showProblem(`The gateway cannot show this view: ${error.message}. `, link(start, "Start afresh"));
      }
      showProblem(`${causeOf(error)}. Trying again.`);
      await pause(RETRY_MS);
    }
  }
}

function causeOf(error) {
  if (error instanceof Refusal) return `The gateway says: ${error.message}`;
  if (error instanceof TooSlow) return "A report took over two minutes, so a shorter period may help";
  return error.name === "TimeoutError" ? "The gateway does not answer" : "The gateway cannot be reached";
}

/** Takes out of the address what cannot be shown, and says so. */
function mend(changes, notice) {
  go(href(changes), { replace: true });
  Object.assign(byId("notice"), { textContent: notice, hidden: false });
}

/** Loads the panels one at a time, each once it is on screen, and returns when they are due again. */
async function refresh(signal) {
  let began = performance.now(), work = 0;
  const reports = await openReports(signal, rest);
  const isEmpty = ["overview", "cache"].includes(chosenView()) && (await hasNothing(reports));
  signal.throwIfAborted();
  showProblem();
  showCaller(reports.caller);
  show(isEmpty ? "empty" : "board");
  if (isEmpty) return pause(MIN_REST_MS);
  showControls((frame = reports.frame));
  const waiting = new Set(VIEWS[chosenView()].filter((panel) => !panel.isStill || panel.node.ariaBusy));
  const longest = ["live", "budgets"].includes(chosenView()) ? MAX_LIVE_REST_MS : MAX_REST_MS;
  for (let idleSince, tags; !idleSince || performance.now() - idleSince < rest; began = performance.now()) {
    signal.throwIfAborted();
    const visible = [...waiting].filter(isOnScreen);
    const panel = visible.find(({ isLoadedLast }) => !isLoadedLast) ?? visible[0];
    if (!panel) {
      if (!tags) {
        tags = await reports.tags();
        offer(tags);
        offer(tags, stack);
        work += performance.now() - began;
      }
      idleSince ??= performance.now();
      // One slow round may be a stall, so only two in a row lengthen the rest.
      rest = Math.max(MIN_REST_MS, Math.min(longest, REST_FOR_EACH_MS_OF_WORK * Math.min(work, lastWork)));
      await pause(GLANCE_MS);
      continue;
    }
    askedAt.set(panel.node, await reports.load(panel));
    setBusy(panel.node, false);
    panel.node.dataset.drawnFor = shown;
    showAges();
    waiting.delete(panel);
    work += performance.now() - began;
    idleSince = undefined;
  }
  lastWork = work;
}

/** The Tab key stops at a panel that has not loaded, which brings it on screen and so loads it. */
function setBusy(node, isBusy) {
  Object.assign(node, { ariaBusy: isBusy ? "true" : null, tabIndex: isBusy ? 0 : -1 });
}

function showAges() {
  for (const [node, at] of askedAt) {
    const age = Date.now() - at, isOld = age > (byId("problem").hidden ? FRESH_MS : 0);
    if (isOld) node.dataset.age = `${duration(age)} old`;
    else delete node.dataset.age;
  }
}

/** A hidden panel has no place, so the one before it stands in. */
function isOnScreen({ node }) {
  while (node?.hidden) node = node.previousElementSibling;
  return !node || node.getBoundingClientRect().top < innerHeight + 100;
}

function showCaller({ key_id, is_admin, tenant }) {
  fill(byId("signed-in"), key_id ? [...(is_admin ? ["Admin"] : ["Tenant ", named(tenant)]), `, key ${key_id}`] : []);
}

/** Whether there has never been a call. If the default period alone has none, it turns to all time. */
async function hasNothing(reports) {
  const isQuiet = (report) => !report.total_requests && !report.total_errors;
  const { tenant, ...others } = filters();
  if (one("period") || chosenPeriod() === "custom" || Object.values(others).flat().length || !isQuiet(await reports.totals())) return false;
  if (isQuiet(await reports.ever())) return true;
  go(href({ period: "all" }), { replace: true });
  return false;
}

function showFirstEvent() {
  const event = { type: "InferenceEnd", model: "gpt-5", input_tokens: 900, output_tokens: 40 };
  const authorization = key.get() ? ' -H "Authorization: Bearer $BARDO_KEY"' : "";
  const body = JSON.stringify({ ...event, tenant_id: one("tenant") || undefined }).replaceAll("'", "\\u0027");
  const command = `curl '${new URL("v1/events", location.href)}'${authorization} \\\n  -d '${body}'`;
  if (byId("first-event").textContent !== command) byId("first-event").textContent = command; // keeps a selection
}

function askForKey(cause) {
  showProblem(...(key.get() && cause ? [`That key was refused: ${cause}.`] : []));
  key.forget();
  running.abort();
  show("locked");
  byId("call", HTMLDialogElement).close();
  byId("key").focus();
}

function show(part) {
  for (const id of ["locked", "empty", "board"]) byId(id).hidden = id !== part;
  byId("tabs").hidden = part === "locked";
  byId("choices").hidden = part !== "board";
  byId("account").hidden = !key.get();
  if (part === "empty") showFirstEvent();
  updateFeed();
}

function showProblem(...parts) {
  fill(byId("problem"), parts);
  byId("problem").hidden = !parts.length;
  board.classList.toggle("stale", parts.length > 0);
  showAges();
}

function restart() {
  running.abort();
  const zone = one("tz");
  if (!isZone(zone)) {
    // The address always names its zone, so that it shows the same to whoever it is sent to.
    const address = new URL(location.href);
    address.searchParams.set("tz", ownZone());
    history.replaceState(null, "", address);
    if (zone) return mend({}, `The link's time zone is not known, so times are in ${ownZone()}.`);
  }
  const view = chosenView(), nodes = VIEWS[view].map((panel) => panel.node);
  const address = href({ cursor: one("cursor") });
  if (address !== shown) {
    for (const node of nodes) setBusy(node, true);
    byId("notice").hidden = true;
    frame = undefined;
  }
  showControls(frame);
  const isNewSession = view === "cache" && one("session") !== (new URLSearchParams(shown ?? "").get("session") ?? "");
  if (address !== shown && (board.dataset.view !== view || view === "calls" || isNewSession)) scrollTo(0, 0);
  if (board.dataset.view !== view) board.replaceChildren(...nodes);
  board.dataset.view = view;
  shown = address;
  updateFeed();
  if (!document.hidden) run((running = new AbortController()).signal);
}

byId("locked").addEventListener("submit", (event) => {
  event.preventDefault();
  key.set(byId("key", HTMLInputElement).value.trim());
  location.reload(); // so that nothing stays on the page that another key was shown
});
byId("forget").addEventListener("click", () => {
  key.forget();
  location.replace(location.pathname);
});
byId("refresh").addEventListener("click", () => {
  forgetAnswers();
  for (const { node, isStill } of VIEWS[chosenView()]) if (isStill) setBusy(node, true);
  restart();
});
addEventListener("key-refused", (event) => askForKey(/** @type {CustomEvent} */ (event).detail));
setInterval(showAges, 1000);
document.addEventListener("visibilitychange", restart);
addEventListener("popstate", restart);
restart();
