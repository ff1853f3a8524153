"""A relay that saves each OTLP/HTTP request as OTLP/JSON on its way to the gateway."""

import base64
import gzip
import itertools
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from google.protobuf.json_format import MessageToDict
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

SAVED = {"traces": ExportTraceServiceRequest, "logs": ExportLogsServiceRequest}


def _with_hex_ids(fields):
    for name in fields.keys() & {"traceId", "spanId", "parentSpanId"}:
        fields[name] = base64.b64decode(fields[name]).hex()
    return fields


def _otlp_json(message):
    text = json.dumps(MessageToDict(message, use_integers_for_enums=True))
    return json.dumps(json.loads(text, object_hook=_with_hex_ids))


@contextmanager
def capturing(gateway, folder):
    """Yield the relay's URL. The files are numbered in the order of arrival."""
    numbers = itertools.count(1)

    class Handler(BaseHTTPRequestHandler):
        def body(self):
            if "content-length" in self.headers:
                return self.rfile.read(int(self.headers["content-length"]))
            body = b""
            while size := int(self.rfile.readline(), 16):
                body += self.rfile.read(size + 2)[:size]
            self.rfile.readline()
            return body

        def do_POST(self):
            body, signal = self.body(), self.path.rpartition("/")[2]
            if self.headers["content-encoding"] == "gzip":
                body = gzip.decompress(body)
            if signal in SAVED:
                file = folder / f"{next(numbers):03}.{signal}.json"
                is_json = "json" in self.headers["content-type"]
                text = body.decode() if is_json else _otlp_json(SAVED[signal].FromString(body))
                file.write_text(text)
            headers = {"content-type": self.headers["content-type"]}
            reply = gateway.http.post(self.path, content=body, headers=headers)
            self.send_response(reply.status_code)
            self.send_header("content-length", str(len(reply.content)))
            self.end_headers()
            self.wfile.write(reply.content)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
