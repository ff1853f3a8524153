"""Every error that a caller or an operator is meant to see, with its status in each protocol."""

from typing import ClassVar


class GatewayError(Exception):
    """The base class of errors that are shown to the user, without a traceback."""

    code: ClassVar[str] = "internal"
    http_status: ClassVar[int] = 500
    grpc_status: ClassVar[str] = "INTERNAL"


class StartupError(GatewayError):
    """A problem with the configuration, a port or the data folder that prevents a start."""


class BadRequestError(GatewayError):
    """A request that is malformed, and would fail again if it were sent unchanged."""

    code, http_status, grpc_status = "bad_request", 400, "INVALID_ARGUMENT"


class UnauthenticatedError(GatewayError):
    """A request whose key is missing, unknown or revoked."""

    code, http_status, grpc_status = "unauthenticated", 401, "UNAUTHENTICATED"


class ForbiddenError(GatewayError):
    """A request that its key's role or tenant, or its browser origin, does not permit."""

    code, http_status, grpc_status = "forbidden", 403, "PERMISSION_DENIED"


class NotFoundError(GatewayError):
    """A request for something that the gateway does not have."""

    code, http_status, grpc_status = "not_found", 404, "NOT_FOUND"


class TooSlowError(GatewayError):
    """A timeout on a peer that sends its request or reads its reply too slowly."""

    code, http_status, grpc_status = "too_slow", 408, "DEADLINE_EXCEEDED"


class TooLargeError(GatewayError):
    """A request that is over a size limit."""

    code, http_status, grpc_status = "too_large", 413, "RESOURCE_EXHAUSTED"


class UnsupportedMediaError(GatewayError):
    """A request with a content type or encoding that the gateway cannot read."""

    code, http_status, grpc_status = "unsupported_media_type", 415, "INVALID_ARGUMENT"


class UpgradeDeclinedError(GatewayError):
    """A WebSocket handshake. At this status, Codex turns to HTTP at once."""

    code, http_status, grpc_status = "no_websocket", 426, "UNIMPLEMENTED"


class UpstreamError(GatewayError):
    """A failure to get a reply from the provider behind the proxy."""

    code, http_status, grpc_status = "upstream_failed", 502, "UNAVAILABLE"


class RetryableError(GatewayError):
    """A temporary failure: the same request may succeed later, and will count nothing twice."""

    code, http_status, grpc_status = "unavailable", 503, "UNAVAILABLE"
    retry_after_seconds: int = 1


class OverloadedError(RetryableError):
    """A refusal because a limit on queued events, connections or bytes in flight is reached."""

    code = "overloaded"


class BusyError(RetryableError):
    """A refusal because a limit on readers is reached. Ingest is not affected."""

    code = "busy"


class RateLimitedError(RetryableError):
    """A refusal because the caller is over its rate, with the time to wait."""

    code, http_status = "rate_limited", 429

    def __init__(self, message: str, retry_after_seconds: int = 1) -> None:
        super().__init__(message)
        self.retry_after_seconds = retry_after_seconds


class StorageError(RetryableError):
    """A failure to read or write stored data."""

    code = "storage_failure"


class ShuttingDownError(RetryableError):
    """A refusal because the gateway is shutting down."""

    code = "shutting_down"
