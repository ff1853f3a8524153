"""A budget's refusal, told in the shape that each provider's clients understand."""

import msgspec

from gateway.usage.values import Json


def budget_refusal(
    provider: str | None, path: str, reason: str, retry_after_seconds: int | None
) -> tuple[dict[str, str], bytes]:
    """Return the headers and the body of a 429 for a spent budget, in the provider's own format."""
    return _refusal(provider, path, reason, retry_after_seconds, is_brief=False)


def busy_refusal(
    provider: str | None, path: str, reason: str, retry_after_seconds: int | None
) -> tuple[dict[str, str], bytes]:
    """Return those of a 429 that the provider's clients take for a rate limit, and soon retry."""
    return _refusal(provider, path, reason, retry_after_seconds, is_brief=True)


def payment_refusal(provider: str | None, path: str, reason: str) -> tuple[dict[str, str], bytes]:
    """Return those of a 402. Coding agents show its message and stop, as they do for no 429."""
    error: Json = {"type": "billing_error", "message": f"bardo-gateway: {reason}"}
    if _is_google(provider, path):
        error |= {"code": 402, "status": "FAILED_PRECONDITION"}
    headers = {"x-should-retry": "false", "content-type": "application/json"}
    return headers, msgspec.json.encode({"type": "error", "error": error})


def _is_google(provider: str | None, path: str) -> bool:
    return provider in ("gemini", "google", "vertex") or "enerateContent" in path


def _refusal(
    provider: str | None, path: str, reason: str, retry_after_seconds: int | None, *, is_brief: bool
) -> tuple[dict[str, str], bytes]:
    # x-should-retry tells the OpenAI and Anthropic clients whether to try again by themselves.
    headers = {
        "x-should-retry": "true" if is_brief else "false",
        "content-type": "application/json",
    }
    if retry_after_seconds:
        headers["retry-after"] = str(retry_after_seconds)
    message = f"bardo-gateway: {reason}"
    body: Json
    if provider == "anthropic" or path.endswith("/messages"):
        body = {"type": "error", "error": {"type": "rate_limit_error", "message": message}}
    elif _is_google(provider, path):
        body = {"error": {"code": 429, "message": message, "status": "RESOURCE_EXHAUSTED"}}
    elif provider in ("bedrock", "aws"):
        body = {"message": message}
        headers["x-amzn-errortype"] = (
            "ThrottlingException" if is_brief else "ServiceQuotaExceededException"
        )
    elif is_brief:
        kind = {"type": "rate_limit_error", "param": None, "code": "budget_reserved"}
        body = {"error": {"message": message, **kind}}
    else:
        kind = {"type": "insufficient_quota", "param": None, "code": "budget_exceeded"}
        body = {"error": {"message": message, **kind}}
    return headers, msgspec.json.encode(body)
