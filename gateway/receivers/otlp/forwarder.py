"""Forwarding of received OTLP requests to the OTLP target, from a bounded queue."""

import logging
import threading
import urllib.error
import urllib.request
from collections.abc import Callable, Mapping
from functools import partial
from http.client import HTTPException
from urllib.parse import urlsplit

import grpc
from google.protobuf.message import Message
from opentelemetry.util.re import parse_env_headers

from gateway._support.logs import fields
from gateway._support.worker import Supervisor
from gateway.exporters.otlp.target import FLUSH_SECONDS, OtlpTarget, SignalName, otlp_setting
from gateway.exporters.otlp.worker import ExportWorker
from gateway.metrics.catalogue import EXPORT_DROPPED, EXPORT_FAILURES
from gateway.metrics.store import MetricStore
from gateway.receivers.otlp.redaction import redact
from gateway.receivers.otlp.wire import SIGNALS, Signal

log = logging.getLogger(__name__)

QUEUE_BYTES = 32 * 2**20
_MIN_JOB_WEIGHT = 4096
_TIMEOUT_SECONDS = 10
_RETRY_PAUSES = (1, 4)
_RETRYABLE = (429, 502, 503, 504, grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED)


class Forwarder:
    """A best-effort sender of redacted copies of OTLP requests.

    A request is acknowledged once its events are stored, whether or not the copy is delivered.
    """

    def __init__(
        self,
        targets: Mapping[SignalName, OtlpTarget],
        environ: Mapping[str, str],
        store: MetricStore,
        supervisor: Supervisor,
    ) -> None:
        self._store = store
        self._channels: list[grpc.Channel] = []
        self._closing = threading.Event()
        self._senders = {
            signal.name: self._sender(signal, targets[signal.name], environ)
            for signal in SIGNALS
            if signal.name in targets
        }
        self._worker = ExportWorker(supervisor, "forward", QUEUE_BYTES)

    def offer(self, signal: Signal, request: Message, size: int) -> None:
        """Queue a request for forwarding, or count it as dropped if the queue is full."""
        if signal.name not in self._senders:
            return
        if not self._worker.offer(
            partial(self._forward, signal, request), max(size, _MIN_JOB_WEIGHT)
        ):
            self._store.count(EXPORT_DROPPED, "forwarded")

    def close(self) -> None:
        """Stop retrying, give the queued requests a short time to go, and close the channels."""
        self._closing.set()
        self._worker.close(FLUSH_SECONDS)
        for channel in self._channels:
            channel.close()

    def _forward(self, signal: Signal, request: Message) -> None:
        redact(signal, request)
        body = request.SerializeToString()
        for pause in (*_RETRY_PAUSES, None):
            try:
                self._senders[signal.name](body)
                return
            except grpc.RpcError as error:
                cause: object = error.code()
            except urllib.error.HTTPError as error:
                cause = error.code
            except (OSError, HTTPException):
                cause = grpc.StatusCode.UNAVAILABLE
            if cause not in _RETRYABLE or pause is None or self._closing.wait(pause):
                break
        self._store.count(EXPORT_FAILURES, "forwarded")
        log.warning("cannot forward OTLP", extra=fields(signal=signal.name, cause=cause))

    def _sender(
        self, signal: Signal, target: OtlpTarget, environ: Mapping[str, str]
    ) -> Callable[[bytes], object]:
        written = otlp_setting(signal.name, "HEADERS", environ)
        headers = dict(parse_env_headers(written or "", liberal=True))
        url = urlsplit(target.url)
        if target.over_grpc:
            self._channels.append(
                grpc.secure_channel(
                    url.netloc, grpc.ssl_channel_credentials(*target.pem_files.for_grpc())
                )
                if url.scheme == "https"
                else grpc.insecure_channel(url.netloc)
            )
            export = self._channels[-1].unary_unary(f"/{signal.service}/Export")  # type: ignore[var-annotated]
            return partial(export, timeout=_TIMEOUT_SECONDS, metadata=tuple(headers.items()))
        tls = target.pem_files.client_context()

        def post(body: bytes) -> None:
            sent = headers | {"Content-Type": "application/x-protobuf"}
            request = urllib.request.Request(target.url, body, sent)  # noqa: S310
            urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS, context=tls).close()  # noqa: S310

        return post
