// Decides what the page shows, and keeps it fresh while it is in view.

import { filters, go, href, one } from "./address.js";
import { Refusal, key, pause } from "./api.js";
import { breakdowns } from "./breakdowns.js";
import { cache } from "./cache.js";
import { showCall } from "./call.js";
import { calls, dearest, failures, latestFailures } from "./calls.js";
import { changes } from "./changes.js";
import { chart, stack } from "./chart.js";
import { chosenView, offer, showControls, showDays } from "./controls.js";
import { byId } from "./dom.js";
import { feed, updateFeed } from "./feed.js";
import { budgets, hitRates, layers } from "./gauges.js";
import { quality } from "./quality.js";
import { openReports } from "./reports.js";
import { totals } from "./totals.js";

const MIN_REST_MS = 5000, MAX_REST_MS = 600_000;
const REST_FOR_EACH_MS_OF_WORK = 10; // on a large ledger, an open page must not slow ingest
const GLANCE_MS = 150;
const VIEWS = {
  overview: [totals, chart, changes, ...breakdowns, dearest, budgets],
  cache,
  calls: [calls],
  failures: [failures, latestFailures],
  quality,
  live: [hitRates, budgets, layers, feed],
};

const board = byId("board");
let running = new AbortController();
let rest = MIN_REST_MS;
let shown = null; // the address, less any open call, that the panels were last drawn for

async function run(signal) {
  for (let isCallShown = false; !signal.aborted; ) {
    try {
      if (!isCallShown) await showCall(signal);
      isCallShown = true;
      await refresh(signal);
    } catch (error) {
      if (signal.aborted) return;
      // A link can name a tenant that the key may not read, and the key still be good.
      if (error.isForbidden && (one("tenant") || one("call"))) return go(href({ tenant: "" }), { replace: true });
      if (error.wantsKey) return askForKey(error.message);
      const cause = error instanceof Refusal ? `The gateway says: ${error.message}` : "The gateway cannot be reached";
      showProblem(`${cause}. Trying again.`);
      byId("choices").hidden = false;
      await pause(MIN_REST_MS);
    }
  }
}

/** Loads the panels one at a time, each once it is on screen, and returns when they are due again. */
async function refresh(signal) {
  let began = performance.now();
  const reports = await openReports(signal, rest);
  const isEmpty = ["overview", "cache"].includes(chosenView()) && (await hasNothing(reports));
  signal.throwIfAborted();
  showProblem("");
  show(isEmpty ? "empty" : "board");
  if (isEmpty) return pause(MIN_REST_MS);
  showDays(await reports.range());
  const waiting = new Set(VIEWS[chosenView()].filter((panel) => !panel.isStill || panel.node.ariaBusy));
  for (let work = 0, idleSince, tags; !idleSince || performance.now() - idleSince < rest; began = performance.now()) {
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
      rest = Math.max(MIN_REST_MS, Math.min(MAX_REST_MS, REST_FOR_EACH_MS_OF_WORK * work));
      await pause(GLANCE_MS);
      continue;
    }
    await panel.load(reports);
    signal.throwIfAborted();
    panel.node.ariaBusy = null;
    panel.node.dataset.drawnFor = shown;
    waiting.delete(panel);
    work += performance.now() - began;
    idleSince = undefined;
  }
}

/** A hidden panel has no place yet, so the one before it stands in. */
function isOnScreen({ node }) {
  while (node?.hidden) node = node.previousElementSibling;
  return !node || node.getBoundingClientRect().top < innerHeight + 100;
}

/** Whether there has never been a call. If the default period alone has none, it turns to all time. */
async function hasNothing(reports) {
  const isQuiet = (report) => !report.total_requests && !report.total_errors;
  const { tenant, ...others } = filters();
  if (one("period") || one("from") || Object.values(others).flat().length || !isQuiet(await reports.totals())) return false;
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
  showProblem(key.get() && cause ? `That key was refused: ${cause}.` : "");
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
  byId("forget").hidden = !key.get();
  if (part === "empty") showFirstEvent();
  updateFeed();
}

function showProblem(text) {
  if (byId("problem").textContent !== text) Object.assign(byId("problem"), { textContent: text, hidden: !text });
  board.classList.toggle("stale", Boolean(text));
}

function restart() {
  running.abort();
  showControls();
  const view = chosenView(), nodes = VIEWS[view].map((panel) => panel.node);
  const address = href({ cursor: one("cursor") });
  if (address !== shown) for (const node of nodes) node.ariaBusy = "true";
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
document.addEventListener("visibilitychange", restart);
addEventListener("popstate", restart);
restart();
