"""Real Prometheus and Alertmanager processes, run from the project's own files."""

import json
import re
import subprocess
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx

from tests.harness import ROOT, free_port, tool, wait_for

INSTALL = "apt-get install prometheus prometheus-alertmanager"
RULES_FILE = ROOT / "deploy/prometheus/alerts.yml"


def run_promtool(folder, situations, rule_files=(RULES_FILE,)):
    """Run Prometheus's own engine over recorded series, and require what each situation expects."""
    tests = {"rule_files": list(map(str, rule_files)), "tests": situations}
    (file := folder / "test.yml").write_text(json.dumps(tests))
    command = [tool("promtool", INSTALL), "test", "rules", file]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr


def shortened(text):
    """Return the file with time sped up: minutes become seconds, and seconds a quarter of one.

    A scrape that outlasts its interval fails, and each failure starts an alert's `for` again. So
    that a busy machine gets through, scrapes get a whole second, and `for` lasts only one.
    """
    text = re.sub(r"(?<![\w.])\d+s\b", "250ms", text)
    text = re.sub(r"\b(scrape_interval|for): \w+", r"\1: 1s", text)
    text = re.sub(r"(?<![\w.])(\d+)m\b", lambda m: f"{min(int(m[1]), 5)}s", text)
    return re.sub(r"(?<![\w.])\d+h\b", "60s", text)


def faster(text, seconds_a_minute=2):
    """Return the file with every duration shortened in the same proportion."""
    minutes = {"s": 1 / 60, "m": 1, "h": 60, "d": 1440}

    def shorten(found):
        return f"{round(int(found[1]) * minutes[found[2]] * seconds_a_minute * 1000)}ms"

    text = re.sub(r"(?<![\w.])(?<!now-)(\d+)([smhd])\b", shorten, text)
    return re.sub(r"scrape_interval: \w+", "scrape_interval: 1s", text)


def copy_config(source, folder, replacements, shorten=shortened):
    text = shorten((ROOT / source).read_text())
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, new)
    (path := folder / source.rpartition("/")[2]).write_text(text)
    return path


@contextmanager
def _serving(command, folder):
    address = f"127.0.0.1:{free_port()}"
    log = folder / "log"

    def is_ready():
        assert process.poll() is None, log.read_text()[-600:]
        with suppress(httpx.TransportError):
            return httpx.get(f"http://{address}/-/ready").is_success

    with log.open("w") as output:
        process = subprocess.Popen([*command, f"--web.listen-address={address}"], stderr=output)
    try:
        wait_for(is_ready)
        yield address
    finally:
        process.kill()
        process.wait()


class Prometheus:
    def __init__(self, address):
        self.url = f"http://{address}"
        self.http = httpx.Client(base_url=self.url, timeout=60)  # a new one is slow to make

    def query(self, expression):
        reply = self.http.get("/api/v1/query", params={"query": expression}).json()
        assert reply["status"] == "success", (expression, reply)
        return reply["data"]["result"]

    def values(self, expression):
        return [float(series["value"][1]) for series in self.query(expression)]


@contextmanager
def prometheus(folder, gateway_address, alertmanager_address=None, shorten=shortened):
    """Run a Prometheus that scrapes the gateway every second."""
    (folder := folder / "prometheus").mkdir()
    targets = {
        "gateway:4318": gateway_address,
        "alertmanager:9093": alertmanager_address or f"127.0.0.1:{free_port()}",
    }
    config = copy_config("deploy/prometheus/prometheus.yml", folder, targets, shorten)
    copy_config("deploy/prometheus/alerts.yml", folder, {}, shorten)
    flags = [
        f"--config.file={config}",
        f"--storage.tsdb.path={folder}",
        "--rules.alert.resend-delay=1s",
        "--enable-feature=exemplar-storage",
    ]
    with _serving([tool("prometheus", INSTALL), *flags], folder) as address:
        monitor = Prometheus(address)
        with monitor.http:
            yield monitor


@contextmanager
def alertmanager(folder, webhook_url, shorten=shortened):
    (folder := folder / "alertmanager").mkdir()
    webhook = {"http://127.0.0.1:9/replace-me": webhook_url}
    config = copy_config("deploy/alertmanager/alertmanager.yml", folder, webhook, shorten)
    flags = [f"--config.file={config}", f"--storage.path={folder}", "--cluster.listen-address="]
    with _serving([tool("prometheus-alertmanager", INSTALL), *flags], folder) as address:
        yield address


class Webhook(ThreadingHTTPServer):
    def __init__(self):
        notifications = self.notifications = []

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                notifications.append(
                    json.loads(self.rfile.read(int(self.headers["content-length"])))
                )
                self.send_response(200)
                self.end_headers()

            def log_message(self, *_):
                pass

        super().__init__(("127.0.0.1", 0), Handler)
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def alerts(self, status):
        return {
            alert["labels"]["alertname"]: (sent["receiver"], alert["annotations"]["summary"])
            for sent in list(self.notifications)
            for alert in sent["alerts"]
            if alert["status"] == status
        }
