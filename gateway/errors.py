"""Every error that a caller or an operator is meant to see, with its status in each protocol."""

from typing import ClassVar


class GatewayError(Exception):
    """Its message is written for the user, and is shown without a traceback."""

    code: ClassVar[str] = "internal"
    http_status: ClassVar[int] = 500
    grpc_status: ClassVar[str] = "INTERNAL"


class StartupError(GatewayError):
    """The configuration, a port or the data folder keeps the gateway from starting."""


class BadRequestError(GatewayError):
    code, http_status, grpc_status = "bad_request", 400, "INVALID_ARGUMENT"


class UnauthenticatedError(GatewayError):
    code, http_status, grpc_status = "unauthenticated", 401, "UNAUTHENTICATED"


class ForbiddenError(GatewayError):
    code, http_status, grpc_status = "forbidden", 403, "PERMISSION_DENIED"


class NotFoundError(GatewayError):
    code, http_status, grpc_status = "not_found", 404, "NOT_FOUND"


class TooSlowError(GatewayError):
    code, http_status, grpc_status = "too_slow", 408, "DEADLINE_EXCEEDED"


class TooLargeError(GatewayError):
    code, http_status, grpc_status = "too_large", 413, "RESOURCE_EXHAUSTED"


class UnsupportedMediaError(GatewayError):
    code, http_status, grpc_status = "unsupported_media_type", 415, "INVALID_ARGUMENT"


class UpstreamError(GatewayError):
    code, http_status, grpc_status = "upstream_failed", 502, "UNAVAILABLE"


class RetryableError(GatewayError):
    """Nothing of the request was counted, and the same request may succeed later."""

    code, http_status, grpc_status = "unavailable", 503, "UNAVAILABLE"
    retry_after_seconds: int = 1


class OverloadedError(RetryableError):
    code = "overloaded"


class BusyError(RetryableError):
    """A limit on readers is reached. Ingest is unharmed."""

    code = "busy"


class RateLimitedError(RetryableError):
    code, http_status = "rate_limited", 429

    def __init__(self, message: str, retry_after_seconds: int = 1) -> None:
        super().__init__(message)
        self.retry_after_seconds = retry_after_seconds


class StorageError(RetryableError):
    code = "storage_failure"


class ShuttingDownError(RetryableError):
    code = "shutting_down"
