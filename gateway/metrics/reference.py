"""The metrics page of the manual, made from the catalogue."""

from gateway.metrics.catalogue import METRICS
from gateway.metrics.model import Metric

_INTRODUCTION = """\
<!-- Made by `make generate` from gateway/metrics/catalogue.py. -->
# Metrics

`/metrics` serves the metrics as Prometheus text or OpenMetrics. The gateway also pushes them over
OTLP if a [target](configuration.md#otlp-export) is set. Both give the same values, so feed a
Prometheus by only one of them, or every series arrives twice. [Concepts](concepts.md) explains
the terms.

OTLP carries the names below. Prometheus turns dots into underscores and adds `_total` to counters
that lack it. Units are empty or in braces, so that no exporter adds a unit to a name. `promtool
check metrics` objects to the names that end in `_ms`, but they are public and will not change.

- **Counters start from zero whenever the gateway starts.** Use them for monitoring, and the
  [spend report](spend.md) for billing.
- **The ratios** cover the events that arrived in the last five minutes, and are absent if none did.
  An event that is over an hour old counts in counters and histograms, but not in any gauge.
- **A `CacheStats` report** expires five minutes after it arrives. The gateway keeps the reports of
  at most 20,000 reporters.
- **Each metric has a cap on its series.** Label values that get no series of their own are counted
  under `other`, so totals stay right. A missing value is labelled `unknown`, except that a missing
  or unlisted profile or cache layer is labelled `other`.
- **Tenants share each cap.** A series counts against the tenant that first sent it. The last tenth
  of a cap is kept for tenants that have no series. Of the rest, a tenant may hold twice as many as
  it leaves free, so a lone tenant gets 60% of the cap. Its further models are counted under `other`,
  with its own tenant label. The series of the `CacheStats` gauges are dealt out to tenants in turn.
  The caps on the analytics.v2 labels and on `scope` are not divided among tenants.
- **The `bardo_golem_*` series go to the 1,000 Golems that matter most**, by recent spend, failures and
  requests. The others are counted under the `golem_id` `other`, and one that comes to outweigh the
  lightest takes its place at once. A tenant with less than an equal share loses none to another. These
  counters also have a label for each tag in `tags.metric_labels`, `version` by default, and one Golem
  has at most 24 combinations of model and tags. They leave out events that are over an hour old.
- **Idle series expire** after an hour, while over half of their cap is in use. One that returns starts
  from zero, as after a restart, so take totals with `increase()` and not from bare counters.
- **A new series is zero first**, so that `increase()` sees a tenant's first charge. OTLP sends a
  zero point ahead of the first value. A scraper (known by its `X-Prometheus-Scrape-Timeout-Seconds`
  header) gets zero on its first scrape of a series, and the value on the next. `curl` always gets
  the value. Two Prometheus servers at one address must each scrape `/metrics?scraper=NAME`.
"""


def reference_page() -> str:
    """Return the manual's metrics page as Markdown."""
    sections = [_INTRODUCTION]
    for title, is_internal in ("Inference", False), ("The gateway itself", True):
        metrics = [
            metric
            for metric in METRICS
            if metric.name.startswith(("bardo_gateway_", "process_")) == is_internal
        ]
        header = f"## {title}\n\n| Name | Kind | Labels | Meaning |\n|---|---|---|---|\n"
        sections.append(header + "".join(map(_row, metrics)))

    names_by_buckets: dict[tuple[float, ...], list[str]] = {}
    for metric in METRICS:
        if metric.buckets:
            names_by_buckets.setdefault(metric.buckets, []).append(f"`{metric.name}`")
    rows = [
        f"| {' to '.join(dict.fromkeys((names[0], names[-1])))} "
        f"| {', '.join(f'{edge:.10g}' for edge in edges)} |\n"
        for edges, names in names_by_buckets.items()
    ]
    sections.append("## Buckets\n\n| Histogram | Upper edges |\n|---|---|\n" + "".join(rows))
    return "\n".join(sections)


def _row(metric: Metric) -> str:
    labels = [f"`{name}` ({', '.join(values)})" for name, values in metric.fixed.items()]
    names = ", ".join(f"`{name}`" for name in metric.open.defaults)
    if names:
        labels.insert(0, f"{names} (cap {metric.open.cap:,})")
    return f"| `{metric.name}` | {metric.kind} | {'; '.join(labels)} | {metric.help} |\n"
