"""Puts one question to the gateway's gate over HTTP."""

import json
from contextlib import closing

from gateway.client.endpoint import Endpoint
from gateway.client.gate import TIMEOUT_SECONDS, Answer, Question
from gateway.errors import BadRequestError, GatewayError

_BAD_QUESTION = (400, 403, 413)
_MEMBERS = {
    "tenant_id": "tenantId",
    "golem_id": "projectId",
    "feature_id": "featureId",
    "user_id": "userId",
    "session_id": "sessionId",
}


def ask_over_http(endpoint: Endpoint, question: Question) -> Answer:
    """Return the answer of `POST /api/gate`. Raises BadRequestError if the question is at fault."""
    body = json.dumps({_MEMBERS.get(name, name): value for name, value in question.items()})
    with closing(endpoint.http_connection(TIMEOUT_SECONDS)) as connection:
        connection.request("POST", "/api/gate", body.encode(), endpoint.headers)
        reply = connection.getresponse()
        if reply.status != 200:
            error = BadRequestError if reply.status in _BAD_QUESTION else GatewayError
            raise error(f"status {reply.status}")
        verdict = json.loads(reply.read(2**16))
    return Answer(
        verdict["blocked"] is True, verdict["reason"] or "", verdict.get("retry_after_seconds")
    )
