// The gateway's public API, with the key that this tab was given. Every request of the page goes through here.

const KEY = "bardo-key";
const MAX_ANSWERS = 100;
const PULSE_MS = 3000, PULSE_TIMEOUT_MS = 5000;
const REPORT_TIMEOUT_MS = 120_000;
const FIRST_BYTE_MS = 6000, SILENCE_MS = 35_000; // a quiet stream has a heartbeat every 15 seconds

export const key = {
  get: () => sessionStorage.getItem(KEY),
  set: (value) => sessionStorage.setItem(KEY, value),
  forget: () => sessionStorage.removeItem(KEY),
};

export class Refusal extends Error {
  constructor(status, { message, code }) {
    super(message);
    this.status = status;
    this.isForbidden = code === "forbidden" && Boolean(key.get());
    this.wantsKey = status === 401 || this.isForbidden;
  }
}

/** The gateway answers other requests, but not this one. */
export class TooSlow extends Error {}

/** A list becomes a repeated parameter, and what is empty is left out. */
export function queryString(query) {
  const pairs = Object.entries(query).flatMap(([name, values]) => [values].flat().map((value) => [name, value]));
  return String(new URLSearchParams(pairs.filter(([, value]) => value)));
}

async function request(address, options) {
  const headers = { ...options.headers, ...(key.get() && { Authorization: `Bearer ${key.get()}` }) };
  const response = await fetch(address, { ...options, headers, cache: "no-store" });
  if (response.ok) return response;
  const body = await response.json().catch(() => ({}));
  throw new Refusal(response.status, body.error ?? { message: `HTTP ${response.status}` });
}

/** Who is signed in. It costs the gateway nothing, so it also tells a slow report from a stalled gateway. */
export const whoAmI = async () => (await request("v1/caller", { signal: AbortSignal.timeout(PULSE_TIMEOUT_MS) })).json();

/** Waits for `work` for up to `limit` milliseconds, and only while the gateway has a pulse. */
async function watched(work, limit) {
  let isDone = false;
  async function watch() {
    const began = performance.now();
    for (await pause(PULSE_MS); !isDone; await pause(PULSE_MS)) {
      await whoAmI();
      if (performance.now() - began >= limit) throw new TooSlow();
    }
  }
  try {
    return await Promise.race([work, watch()]);
  } finally {
    isDone = true;
  }
}

async function json(address, signal, options = {}) {
  const own = new AbortController();
  const reply = request(address, { ...options, signal: AbortSignal.any([signal, own.signal]) });
  try {
    return await watched(reply.then((response) => response.json()), REPORT_TIMEOUT_MS);
  } finally {
    own.abort();
  }
}

const answers = new Map();
export const forgetAnswers = () => answers.clear();

/** Returns the JSON at `path` as `body`, and `at` what time it was asked for. An answer younger than `maxAge` is used again. */
export async function get(path, query, signal, maxAge = 0) {
  const address = `${path}?${queryString(query)}`, at = Date.now();
  let answer = answers.get(address);
  if (!answer || Math.abs(at - answer.at) >= maxAge) {
    answer = { body: await json(address, signal), at };
    answers.delete(address);
    answers.set(address, answer);
    if (answers.size > MAX_ANSWERS) answers.delete(answers.keys().next().value);
  }
  signal.throwIfAborted();
  return answer;
}

export const post = (path, body) =>
  json(path, new AbortController().signal, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });

/** Yields the events that came together, and the cursor after them. EventSource will not do, since it cannot send a key. */
export async function* subscribe(query, signal) {
  const own = new AbortController();
  try {
    const opening = request(`v1/events?${queryString(query)}`, { signal: AbortSignal.any([signal, own.signal]) });
    const reader = (await watched(opening, FIRST_BYTE_MS)).body.pipeThrough(new TextDecoderStream()).getReader();
    for (let rest = "", limit = FIRST_BYTE_MS, piece; !(piece = await watched(reader.read(), limit)).done; limit = SILENCE_MS) {
      const frames = (rest + piece.value).split("\n\n");
      rest = frames.pop();
      const lines = frames.flatMap((frame) => frame.split("\n"));
      const values = (field) => lines.filter((line) => line.startsWith(field)).map((line) => line.slice(field.length));
      yield { events: values("data: ").map((data) => JSON.parse(data)), cursor: values("id: ").at(-1) };
    }
  } finally {
    own.abort();
  }
}

export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
