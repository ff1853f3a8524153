"""Loads the PEM files of a TLS connection, and names the one that is unusable."""

import ssl
from pathlib import Path
from typing import NamedTuple

from gateway.errors import GatewayError


class PemFiles(NamedTuple):
    """The CA that one side trusts, and its own certificate and key. Any may be absent."""

    authority: str | Path | None
    certificate: str | Path | None
    key: str | Path | None
    """If absent, the key is in the certificate's file."""
    failure: type[GatewayError]
    """What an unusable file raises."""

    def client_context(self) -> ssl.SSLContext:
        """Return a context that checks the server, by the system's CAs if none is named."""
        self.check()
        return self.load_into(ssl.create_default_context(cafile=self.authority))

    def check(self) -> None:
        """Raise if a file is unusable."""
        self.load_into(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))

    def load_into(self, context: ssl.SSLContext) -> ssl.SSLContext:
        """Load the files into a context, and return it."""
        if self.authority:
            self._load_certificates(self.authority, context)
        if self.certificate:
            self._load_certificates(self.certificate, ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
            key = self.key or self.certificate
            try:
                context.load_cert_chain(self.certificate, key, password="")  # never prompt
            except OSError as error:
                wanted = f"a PEM key that fits {self.certificate} and has no password"
                raise self._unusable(key, error, wanted) from None
        return context

    def for_grpc(self) -> tuple[bytes | None, bytes | None, bytes | None]:
        """Return the contents of the CA, the key and the certificate, in gRPC's order.

        They are checked first, since gRPC reports a bad file only as a failure to connect.
        """
        self.check()
        key = self.certificate and (self.key or self.certificate)
        return _read(self.authority), _read(key), _read(self.certificate)

    def _load_certificates(self, file: str | Path, context: ssl.SSLContext) -> None:
        try:
            context.load_verify_locations(file)
        except OSError as error:
            raise self._unusable(file, error, "a PEM certificate") from None

    def _unusable(self, file: str | Path, error: OSError, wanted: str) -> GatewayError:
        cause = f"it is not {wanted}" if isinstance(error, ssl.SSLError) else error.strerror
        return self.failure(f"cannot use the TLS file {file}: {cause}")


def _read(file: str | Path | None) -> bytes | None:
    return Path(file).read_bytes() if file else None
