"""PromQL for catalogue metrics, limited to what the dashboard's variables select."""

from gateway.metrics.model import Metric


def series(metric: Metric, where: str = "", suffix: str = "", like: Metric | None = None) -> str:
    """`like` is the other half of a ratio: a variable then narrows both halves, or neither."""
    labels = set(metric.labels) & set((like or metric).labels)
    matchers = ['job=~"$job"', 'instance=~"$instance"']
    matchers += [f'{name}=~"${name}"' for name in ("tenant", "model") if name in labels]
    return f"{metric.prometheus_name}{suffix}{{{both(*matchers, where)}}}"


def gauge(metric: Metric, combine: str = "sum", by: str = "") -> str:
    return f"{_over(combine, by)}({series(metric)})"


def rate(metric: Metric, by: str = "", where: str = "", suffix: str = "") -> str:
    return f"{_over('sum', by)}(rate({series(metric, where, suffix)}[$__rate_interval]))"


def lately(metric: Metric, where: str = "") -> str:
    """The rate over five minutes, which is steady enough for a single figure."""
    return f"sum(rate({series(metric, where)}[5m]))"


def fraction(part: str, whole: str) -> str:
    return f"{part} / ({whole} > 0)"


def both(*matchers: str) -> str:
    return ", ".join(filter(None, matchers))


def rate_ratio(part: Metric, whole: Metric) -> str:
    """One counter's rate over another's."""
    halves = (series(part, like=whole), series(whole, like=part))
    return " / ".join(f"sum(rate({half}[$__rate_interval]))" for half in halves)


def weighted(ratio: Metric, traffic: Metric, where: str = "") -> str:
    """A five-minute gauge over all replicas, each counting by its traffic."""
    weight = f"(sum by (job, instance) (rate({series(traffic, where, like=ratio)}[5m])) > 0)"
    return (
        f"sum({series(ratio)} * on (job, instance) {weight})"
        f" / sum({weight} and on (job, instance) {series(ratio)}) or {gauge(ratio, 'avg')}"
    )


def hourly(metric: Metric, by: str = "", where: str = "") -> str:
    return f"3600 * {rate(metric, by, where)}"


def total(metric: Metric, by: str = "", where: str = "") -> str:
    """Over the dashboard's time range."""
    return f"{_over('sum', by)}(increase({series(metric, where)}[$__range]))"


def quantile(metric: Metric, share: float = 0.95, by: str = "", where: str = "") -> str:
    buckets = rate(metric, f"le, {by}" if by else "le", where, "_bucket")
    return f"histogram_quantile({share}, {buckets})"


def _over(operator: str, by: str) -> str:
    return f"{operator} by ({by}) " if by else operator
