"""Where a gateway is, and what a caller needs to be let in."""

import http.client
import os
import ssl
from typing import NamedTuple, Self

from gateway._support.tls import PemFiles
from gateway.errors import BadRequestError


class Endpoint(NamedTuple):
    """A gateway's address, with the key and the TLS files needed to call it."""

    address: str
    """The address as HOST:PORT, without a scheme."""
    is_tls: bool = False
    key: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    @classmethod
    def of(cls, target: str, key: str | None = None) -> Self:
        """Build an endpoint from a target, which may start with http:// or https://.

        The BARDO_* environment variables supply the rest.
        """
        scheme, _, address = target.rstrip("/").rpartition("://")
        files = [os.environ.get(f"BARDO_TLS_{name}") or None for name in ("CA", "CERT", "KEY")]
        key = (key or os.environ.get("BARDO_KEY") or "").strip() or None
        if key and not (key.isascii() and key.isprintable()):
            raise BadRequestError("the key has characters that no key has")
        is_tls = scheme == "https" or (not scheme and any(files))
        return cls(address, is_tls, key, *files)

    @property
    def url(self) -> str:
        """The base URL for HTTP requests."""
        return f"{'https' if self.is_tls else 'http'}://{self.address}"

    @property
    def headers(self) -> dict[str, str]:
        """The authorization header, or no header if there is no key."""
        return {"authorization": f"Bearer {self.key}"} if self.key else {}

    @property
    def pem_files(self) -> PemFiles:
        """The TLS files, which raise BadRequestError if they are unusable."""
        return PemFiles(self.ca_file, self.cert_file, self.key_file, BadRequestError)

    def unreachable(self, flag: str) -> str:
        """Return the error message for a gateway that cannot be reached.

        It also gives advice on TLS, because a handshake that the gateway refuses looks like any
        other broken connection.
        """
        advice = f"start one with `bardo-gateway serve`, or name it with {flag}"
        tls = "; it may also want BARDO_TLS_CA, or BARDO_TLS_CERT and BARDO_TLS_KEY"
        return f"cannot reach a gateway at {self.address}: {advice}" + (
            tls if self.is_tls else " (https:// for TLS)"
        )

    def http_connection(self, timeout: float) -> http.client.HTTPConnection:
        """Return an HTTP connection that opens on first use, with TLS if the endpoint uses it."""
        tls = self.tls_context()
        if tls:
            return http.client.HTTPSConnection(self.address, timeout=timeout, context=tls)
        return http.client.HTTPConnection(self.address, timeout=timeout)

    def tls_context(self) -> ssl.SSLContext | None:
        """Return the TLS context for HTTP requests, or None if the endpoint uses no TLS."""
        return self.pem_files.client_context() if self.is_tls else None

    def __repr__(self) -> str:
        return f"Endpoint({self.url!r})"  # without the key
