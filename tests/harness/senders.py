"""Senders that retry, and keep their own record of what was acknowledged."""

import json
import threading
import time
from collections import Counter

import grpc

from gateway import InferenceEnd
from gateway.proto.telemetry_pb2_grpc import TelemetryServiceStub
from tests.harness import wait_for
from tests.harness.gateways import request_of

_PATIENCE_SECONDS = 120


class Senders:
    """Every event costs a cent. A batch is sent again until it is acknowledged."""

    def __init__(self, address, sizes=(1, 7, 100, 400), max_batches=100_000, key=None):
        self._metadata = [("authorization", f"Bearer {key}")] if key else []
        self.acknowledged, self.refusals = [], Counter()
        self._stop = threading.Event()
        self._threads = [
            threading.Thread(target=self._send, args=(address, n, size, max_batches), daemon=True)
            for n, size in enumerate(sizes)
        ]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        for thread in self._threads:
            thread.join()

    def wait_for_more(self, events=1):
        target = len(self.acknowledged) + events
        wait_for(lambda: len(self.acknowledged) >= target)

    def _send(self, address, sender, size, max_batches):
        quickly = [(f"grpc.{n}_reconnect_backoff_ms", 100) for n in ("initial", "min", "max")]
        with grpc.insecure_channel(
            address, [*quickly, ("grpc.use_local_subchannel_pool", 1)]
        ) as channel:
            publish = TelemetryServiceStub(channel).Publish
            for batch in range(max_batches):
                ids = [f"{id(self):x}-{sender}-{batch}-{n}" for n in range(size)]
                request = request_of(*(InferenceEnd(event_id=i, cost_usd=0.01) for i in ids))
                if self._stop.is_set() or not self._deliver(publish, request):
                    return
                self.acknowledged += ids

    def _deliver(self, publish, request):
        give_up = time.monotonic() + _PATIENCE_SECONDS
        while time.monotonic() < give_up:
            try:
                return publish(request, timeout=30, metadata=self._metadata) is not None
            except grpc.RpcError as error:
                self.refusals[error.code().name] += 1
                time.sleep(0.05)
        return False


def stored_ids(gateway):
    exported = gateway.http.get("/v1/analytics/export").raise_for_status()
    return Counter(json.loads(line)["event_id"] for line in exported.iter_lines())


def assert_exactly(gateway, acknowledged):
    stored, expected = stored_ids(gateway), Counter(acknowledged)
    assert (len(expected - stored), len(stored - expected)) == (0, 0), "lost, doubled"
    assert gateway.all_spend()["total_spend_usdc"] == len(acknowledged) / 100


def analytics_event(number, envelope=None, **properties):
    return {
        "schemaVersion": "analytics.v2",
        "eventId": f"event-{number}",
        "eventName": "feature_used",
        "occurredAt": "2026-06-15T10:00:00Z",
        "installationId": "one",
        "instanceId": f"instance-{number}",
        "properties": {"module": "session", "loopStage": "module_event", **properties},
        **(envelope or {}),
    }
