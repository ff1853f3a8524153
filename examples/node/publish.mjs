// npm install && node publish.mjs ../../proto/bardo/telemetry/v1/telemetry.proto

import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const proto = grpc.loadPackageDefinition(loadSync(process.argv[2], { keepCase: true, defaults: true }));
const address = process.env.BARDO_GRPC ?? "127.0.0.1:4317";
const client = new proto.bardo.telemetry.v1.TelemetryService(address, grpc.credentials.createInsecure());
const metadata = new grpc.Metadata();
if (process.env.BARDO_KEY) metadata.set("authorization", `Bearer ${process.env.BARDO_KEY}`);

// The ids are made once, so a retry cannot count twice.
async function publish(events, retries = 3) {
  try {
    return await promisify(client.Publish).call(client, { events }, metadata, { deadline: Date.now() + 10_000 });
  } catch (error) {
    if (!retries || ![grpc.status.UNAVAILABLE, grpc.status.DEADLINE_EXCEEDED].includes(error.code)) throw error;
    await sleep(1000);
    return publish(events, retries - 1);
  }
}

const call = { model: "gpt-5", input_tokens: 900, output_tokens: 40, latency_ms: 820 };
console.log(await publish([{ event_id: randomUUID(), timestamp: Date.now(), golem_id: "node", inference_end: call }]));
client.close();
