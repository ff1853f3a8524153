// A small runtime. It streams its events, follows them, obeys a stop, and says when it ends.
// npm install && node publish.mjs ../../proto/bardo/telemetry/v1/telemetry.proto [CALLS]

import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const [protoFile, calls = 1] = process.argv.slice(2);
const proto = grpc.loadPackageDefinition(loadSync(protoFile, { keepCase: true, defaults: true, oneofs: true }));
const address = process.env.BARDO_GRPC ?? "127.0.0.1:4317";
const client = new proto.bardo.telemetry.v1.TelemetryService(address, grpc.credentials.createInsecure());
const metadata = new grpc.Metadata();
if (process.env.BARDO_KEY) metadata.set("authorization", `Bearer ${process.env.BARDO_KEY}`);

const golem_id = "node";
const model = "gpt-5";
let sequence = 0;
let stream, replies;

/** Sends one event and returns the reply. Its id is made once, so a retry cannot count twice. */
async function publish(payload) {
  const events = [{ event_id: randomUUID(), timestamp: Date.now(), golem_id, sequence: ++sequence, ...payload }];
  for (let retries = 3; ; retries--) {
    if (!stream) {
      stream = client.PublishStream(metadata);
      replies = stream[Symbol.asyncIterator]();
    }
    const timer = setTimeout(() => stream.cancel(), 10_000);
    try {
      const reply = replies.next();
      stream.write({ events });
      const { value } = await reply;
      if (!value) throw Object.assign(new Error("the stream ended"), { code: grpc.status.UNAVAILABLE });
      return value;
    } catch (error) {
      stream = null; // an error ends a stream
      if (!retries || ![grpc.status.UNAVAILABLE, grpc.status.CANCELLED].includes(error.code)) throw error;
    } finally {
      clearTimeout(timer);
    }
    await sleep(1000);
  }
}

/** Returns why this golem may not call the model, if it may not. Without an answer, it goes ahead. */
async function askGate() {
  const gate = promisify(client.Gate).bind(client);
  const verdict = await gate({ golem_id, models: [model] }, metadata, { deadline: Date.now() + 5000 }).catch(() => ({}));
  return verdict.blocked ? verdict.reason : undefined;
}

/** Prints this golem's events as they are committed, up to its last. Its key must be one that may read. */
async function follow(subscription) {
  try {
    for await (const { event } of subscription) {
      console.log(`followed: ${event?.payload ?? "some events were missed"}`);
      if (event?.golem_stopped) break;
    }
  } catch (error) {
    console.error(`not following: ${error.details}`);
  }
}

const subscription = client.Subscribe({ golem_ids: [golem_id] }, metadata);
const followed = follow(subscription);
await Promise.race([once(subscription, "metadata").catch(() => {}), followed]); // it is in place

// A runtime that lives on would ask the gate again every few seconds while it is stopped.
let stop = await askGate();
for (let made = 0; made < Number(calls) && !stop; made++) {
  // The call to the model would be here.
  const reply = await publish({ inference_end: { model, input_tokens: 900, output_tokens: 40, latency_ms: 820 } });
  console.log(`accepted: ${reply.accepted}`, ...reply.rejected);
  stop = reply.stopped.find((sender) => sender.golem_id === golem_id)?.reason;
}
if (stop) console.log(`stopped: ${stop}`);

await publish({ golem_stopped: { reason: stop ? "stopped" : "done" } });
stream.end();
await Promise.race([followed, sleep(5000, null, { ref: false })]);
subscription.on("error", () => {}).cancel();
client.close();
