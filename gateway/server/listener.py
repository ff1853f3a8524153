"""The address, TLS files and limits with which each server listens."""

import socket
import ssl
from pathlib import Path
from typing import NamedTuple

import grpc

from gateway._support.address import Address
from gateway._support.tls import PemFiles
from gateway.errors import StartupError

GRACE_SECONDS = 2


class Tls(NamedTuple):
    """The paths of a server's certificate and key, and of the CA for client certificates, if any."""

    certificate: Path
    key: Path
    client_authority: Path | None

    def for_http(self) -> ssl.SSLContext:
        """Return an SSL context for the HTTP server, or raise StartupError if a file is unusable."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        if self.client_authority:
            context.verify_mode = ssl.CERT_REQUIRED
        files = PemFiles(self.client_authority, self.certificate, self.key, StartupError)
        return files.load_into(context)

    def for_grpc(self) -> grpc.ServerCredentials:
        """Return the credentials for the gRPC server."""
        authority = self.client_authority.read_bytes() if self.client_authority else None
        pair = self.key.read_bytes(), self.certificate.read_bytes()
        return grpc.ssl_server_credentials([pair], authority, require_client_auth=bool(authority))


class Listener(NamedTuple):
    """The settings of one listening port."""

    address: Address
    tls: Tls | None
    max_connections: int
    slow_seconds: float
    """How long a peer may take over a handshake or headers, or pause within a body."""

    @property
    def stalled_seconds(self) -> float:
        """How long a whole body may take, and a peer may leave a reply unread."""
        return 10 * self.slow_seconds


def listen(address: Address, protocol: str) -> socket.socket:
    """Return a socket that listens on the address, or raise a StartupError that says why not."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        listener = socket.create_server(address, family=family, backlog=2048)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0].lower()
        setting = "the setting `probes`" if protocol == "probes" else f"--{protocol.lower()}"
        raise StartupError(
            f"cannot listen for {protocol} on {address}: {cause}; "
            f"choose another address with {setting}"
        ) from None
    # Connections inherit this option. Without it, a body waits 40 ms for the headers' ACK.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
