"""What a real gateway shows, a scrape for each minute of an injected clock."""

import random
from collections import defaultdict

from gateway.tools.demo.fleet import Fleet
from gateway.tools.demo.rhythm import requests_a_second
from tests.harness.monitoring import run_promtool

SCRAPER = {"X-Prometheus-Scrape-Timeout-Seconds": "10"}


class Recording:
    """A gateway with the demo's budgets, its senders, and a scrape for each minute that passes."""

    def __init__(self, gateway, folder):
        self.gateway = gateway
        self.minutes = 0
        self._folder = folder
        self._fleet = Fleet(seed=7)
        self._random = random.Random(7)
        self._series = defaultdict(dict)
        self.scrapes = []
        self.next_minute()

    def next_minute(self, *, is_up=True):
        text = self.gateway.http.get("/metrics", headers=SCRAPER).raise_for_status().text
        self.scrapes.append(text)
        for line in ["up 1", *text.splitlines()] if is_up else ["up 0"]:
            if not line.startswith("#"):
                name, _, value = line.rpartition(" ")
                self._series[name][self.minutes] = value
        self.minutes += 1
        self.gateway.clock.now += 60

    def usual_requests(self):
        return round(60 * requests_a_second(self.gateway.clock.now))

    def golems(self, requests, conditions):
        self.gateway.publish(*self._fleet.step(self.gateway.clock.now, requests, conditions))

    def plain_app(self, cached_tokens):
        """Export over OTLP one call of 4,000 input tokens for each count of cached ones."""
        spans = [self._span(cached) for cached in cached_tokens]
        body = {"resourceSpans": [{"scopeSpans": [{"spans": spans}]}]}
        self.gateway.http.post("/v1/traces", json=body).raise_for_status()

    def _span(self, cached):
        attributes = {
            "gen_ai.operation.name": {"stringValue": "chat"},
            "gen_ai.provider.name": {"stringValue": "openai"},
            "gen_ai.request.model": {"stringValue": "gpt-4o"},
            "gen_ai.usage.input_tokens": {"intValue": 4000},
            "gen_ai.usage.output_tokens": {"intValue": self._random.randrange(20, 900)},
            "gen_ai.usage.cache_read.input_tokens": {"intValue": cached},
        }
        end = int(self.gateway.clock.now) * 10**9
        return {
            "traceId": self._random.randbytes(16).hex(),
            "spanId": self._random.randbytes(8).hex(),
            "name": "chat gpt-4o",
            "startTimeUnixNano": end - 2 * 10**9,
            "endTimeUnixNano": end,
            "attributes": [{"key": key, "value": value} for key, value in attributes.items()],
        }

    def assert_fired(self, alerts, severity=".+"):
        """Require that just these alerts of the severity fired, at any time in the recording."""
        firing = f'ALERTS{{alertstate="firing",severity=~"{severity}"}}'
        expression = f"group by (alertname) (count_over_time({firing}[2d]))"
        self.check((expression, self.minutes - 1, [{"alertname": name} for name in alerts]))

    def check(self, *expectations):
        """Require that each expression gives 1 for just these label sets, at its minute."""
        series = []
        for name, values in self._series.items():
            metric, _, labels = name.removesuffix("}").partition("{")
            series.append(
                {
                    "series": f'{metric}{{job="bardo-gateway",instance="a",{labels}}}',
                    "values": " ".join(values.get(n, "stale") for n in range(self.minutes)),
                }
            )
        checks = [
            {
                "expr": expression,
                "eval_time": f"{minute}m",
                "exp_samples": [{"labels": _selector(labels), "value": 1} for labels in expected],
            }
            for expression, minute, expected in expectations
        ]
        situation = {"interval": "1m", "input_series": series, "promql_expr_test": checks}
        run_promtool(self._folder, [situation])


def _selector(labels):
    return "{" + ",".join(f'{name}="{value}"' for name, value in labels.items()) + "}"
