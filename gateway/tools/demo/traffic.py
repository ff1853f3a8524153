"""Publishes a fleet's events over gRPC, as real runtimes would."""

import json
import logging
import random
import threading
import time

from gateway._support.logs import fields
from gateway.errors import GatewayError
from gateway.events.protobuf import to_message
from gateway.tools.demo.fleet import Fleet
from gateway.tools.demo.history import past_calls
from gateway.tools.demo.incidents import SteadyFleet
from gateway.tools.demo.installations import agent_loop
from gateway.tools.demo.rhythm import requests_a_second
from gateway.tools.demo.scenarios import Conditions, Scenario
from gateway.tools.grpc_client import GrpcClient

log = logging.getLogger(__name__)

_STEP_SECONDS = 0.25
_BUSY_REQUESTS_PER_STEP = 5


def publish_traffic(
    remote: GrpcClient, scenario: Scenario, stop: threading.Event, with_history: bool = False
) -> None:
    """Publish simulated events until `stop` is set.

    With `with_history`, also publish five weeks of past events, and carry on at their pace. An
    incident is always busy, because its alerts need many requests.
    """
    fleet, rng = Fleet(), random.Random()  # noqa: S311
    conditions, steady = scenario.conditions, scenario.incident and SteadyFleet(scenario.incident)
    history = past_calls(time.time()) if with_history and not steady else iter(())
    is_busy = not with_history or conditions != Conditions()
    while not stop.wait(_STEP_SECONDS):
        if is_busy:
            requests = _BUSY_REQUESTS_PER_STEP
        else:
            requests = 1 if rng.random() < requests_a_second(time.time()) * _STEP_SECONDS else 0
        due = steady.step(time.time()) if steady else fleet.step(time.time(), requests, conditions)
        try:
            remote.publish([to_message(event) for event in due], patience_seconds=2)
            loop = [json.dumps(event) for event in agent_loop(rng, time.time())]
            remote.publish_analytics(loop, patience_seconds=2)
            for batch in history:
                remote.publish(batch)
                if stop.is_set():
                    return
        except GatewayError as error:
            log.warning("the simulated runtimes cannot publish", extra=fields(error=error))
