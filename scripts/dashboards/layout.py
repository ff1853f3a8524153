"""Panels and dashboards, as Grafana's JSON."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

Json = dict[str, Any]
Steps = Sequence[tuple[float | None, str]]

USD, SHARE, COUNT, PER_SECOND = "currencyUSD", "percentunit", "short", "cps"

_SOURCE = {"type": "prometheus", "uid": "${datasource}"}
_GRID_COLUMNS = 24
_VARIABLE_SOURCES = {
    "job": "bardo_gateway_build_info",
    "instance": 'bardo_gateway_build_info{job=~"$job"}',
    "tenant": 'bardo_inference_requests_total{job=~"$job"}',
    "model": 'bardo_inference_requests_total{job=~"$job", tenant=~"$tenant"}',
}
_HEARD = '__name__=~"bardo_golem_spend_usd_total|bardo_golem_last_seen_timestamp_seconds"'
_GOLEM_SOURCES = {
    "tenant": f'{{{_HEARD}, job=~"$job"}}',
    "golem": f'{{{_HEARD}, job=~"$job", tenant=~"$tenant"}}',
    "model": 'bardo_golem_spend_usd_total{job=~"$job", tenant=~"$tenant", golem_id=~"$golem"}',
    "version": 'bardo_golem_spend_usd_total{job=~"$job", tenant=~"$tenant", golem_id=~"$golem"}',
}
_LABELS = {"golem": "golem_id"}
_NEUTRAL: Steps = [(None, "blue")]
_LEGEND = {"showLegend": True, "displayMode": "list", "placement": "bottom", "calcs": []}
# Without this, Grafana gives a missing value, or the NaN of 0 / 0, the first threshold's colour.
_NO_DATA = {
    "type": "special",
    "options": {"match": "null+nan", "result": {"text": "No data", "color": "#808080"}},
}
_LAST_VALUE = {"calcs": ["lastNotNull"], "values": False}
_HEAT = {"scheme": "Oranges", "fill": "dark-orange", "exponent": 0.5, "steps": 64, "reverse": False}


def bad_below(floor: float) -> Steps:
    return [(None, "red"), (floor, "green")]


def bad_above(threshold: float, target: float | None = None) -> Steps:
    warning = [] if target is None else [(target, "orange")]
    return [(None, "green"), *warning, (threshold, "red")]


def stat(title: str, text: str, unit: str, query: str, steps: Steps = _NEUTRAL) -> Json:
    """One figure, as of now."""
    options = {
        "reduceOptions": _LAST_VALUE,
        "colorMode": "value" if steps is _NEUTRAL else "background",
        "graphMode": "none",
    }
    panel = _panel("stat", title, text, unit, {title: query}, steps, options, height=4)
    panel["fieldConfig"]["defaults"]["mappings"] = [_NO_DATA]
    return panel


def ranking(title: str, text: str, unit: str, legend: str, query: str) -> Json:
    """The ten largest, as bars."""
    options = {"reduceOptions": _LAST_VALUE, "orientation": "horizontal", "displayMode": "basic"}
    queries = {legend: f"sort_desc(topk(10, {query}))"}
    panel = _panel("bargauge", title, text, unit, queries, _NEUTRAL, options)
    panel["fieldConfig"]["defaults"] |= {"min": 0, "displayName": "${__series.name}"}
    return panel


def graph(
    title: str,
    text: str,
    unit: str,
    queries: Mapping[str, str],
    steps: Steps = _NEUTRAL,
    right_axis: str | None = None,
) -> Json:
    """Queries are keyed by legend. `right_axis` names one that is a plain count."""
    options = {"legend": _LEGEND, "tooltip": {"mode": "multi", "sort": "desc"}}
    panel = _panel("timeseries", title, text, unit, queries, steps, options)
    custom: Json = {"fillOpacity": 10, "showPoints": "never", "axisSoftMin": 0}
    if steps is not _NEUTRAL:  # the axis reaches the threshold, so that its line always shows
        custom |= {"thresholdsStyle": {"mode": "dashed"}, "axisSoftMax": steps[-1][0]}
    panel["fieldConfig"]["defaults"] |= {"custom": custom, "color": {"mode": "palette-classic"}}
    if right_axis:
        properties = {"unit": "short", "custom.axisPlacement": "right", "custom.fillOpacity": 0}
        _override(panel, right_axis, properties)
    return panel


def heatmap(title: str, text: str, unit: str, buckets: str) -> Json:
    """A histogram over time, given the rates of its buckets by `le`."""
    options = {
        "calculate": False,
        "cellGap": 1,
        "color": {"mode": "scheme", **_HEAT},
        "exemplars": {"color": "rgba(255,0,255,0.7)"},
        "filterValues": {"le": 1e-9},
        "yAxis": {"unit": unit},
    }
    panel = _panel("heatmap", title, text, "reqps", {"{{le}}": buckets}, _NEUTRAL, options)
    panel["targets"][0]["format"] = "heatmap"
    return panel


def table(
    title: str,
    text: str,
    columns: Mapping[str, tuple[str, str]],
    links: Mapping[str, Mapping[str, str]],
) -> Json:
    """A row for each set of labels, ordered by the first column.

    `columns` has a unit and a query under each heading, and `links` has each label's addresses by title.
    """
    queries = {heading: query for heading, (_, query) in columns.items()}
    options = {"showHeader": True, "sortBy": [{"displayName": next(iter(columns)), "desc": True}]}
    panel = _panel("table", title, text, "short", queries, _NEUTRAL, options)
    panel["fieldConfig"]["defaults"]["noValue"] = "-"
    for target, (heading, (unit, _)) in zip(panel["targets"], columns.items(), strict=True):
        target["format"] = "table"
        field = f"Value #{target['refId']}" if len(columns) > 1 else "Value"
        _override(panel, field, {"displayName": heading, "unit": unit})
    for label, addresses in links.items():
        _override(panel, label, {"links": [{"title": t, "url": u} for t, u in addresses.items()]})
    panel["transformations"] = [
        {"id": "merge", "options": {}},
        {"id": "organize", "options": {"excludeByName": {"Time": True}}},
    ]
    return panel


def annotation(name: str, title: str, query: str) -> Json:
    """A mark on every graph, wherever the query has a value."""
    return {
        "name": name,
        "datasource": _SOURCE,
        "enable": True,
        "iconColor": "purple",
        "expr": query,
        "step": "1m",
        "titleFormat": title,
    }


def _override(panel: Json, field: str, properties: Json) -> None:
    panel["fieldConfig"]["overrides"].append(
        {
            "matcher": {"id": "byName", "options": field},
            "properties": [{"id": name, "value": value} for name, value in properties.items()],
        }
    )


class Board(NamedTuple):
    title: str
    description: str
    rows: Sequence[Sequence[Json]]
    """The panels of a row share its width."""
    annotations: Sequence[Json] = ()

    def render(self, name: str) -> Json:
        panels: list[Json] = []
        top = 0
        for row in self.rows:
            width = _GRID_COLUMNS // len(row)
            for place, panel in enumerate(row):
                position = panel["gridPos"] | {"w": width, "x": place * width, "y": top}
                panels.append(panel | {"id": len(panels) + 1, "gridPos": position})
            top += max(panel["gridPos"]["h"] for panel in row)
        sources = _VARIABLE_SOURCES
        if "$golem" in str(panels):
            sources = {name: sources[name] for name in ("job", "instance")} | _GOLEM_SOURCES
        used = [_variable(*pair) for pair in sources.items() if f"${pair[0]}" in str(panels)]
        source = {"type": "datasource", "name": "datasource", "label": "Data source"}
        return {
            "uid": f"bardo-{name}",
            "title": f"Bardo / {self.title}",
            "description": self.description,
            "tags": ["bardo"],
            "schemaVersion": 41,
            "editable": False,
            "graphTooltip": 1,
            "refresh": "30s",
            "time": {"from": "now-1h", "to": "now"},
            "links": [_OTHER_BOARDS],
            "templating": {"list": [source | {"query": "prometheus"}, *used]},
            "annotations": {"list": list(self.annotations)},
            "panels": panels,
        }


_OTHER_BOARDS = {
    "type": "dashboards",
    "title": "Bardo",
    "tags": ["bardo"],
    "icon": "dashboard",
    "tooltip": "",
    "asDropdown": False,
    "includeVars": True,
    "keepTime": True,
    "targetBlank": False,
}


def _variable(name: str, source: str) -> Json:
    return {
        "type": "query",
        "name": name,
        "label": name.capitalize(),
        "datasource": _SOURCE,
        "query": f"label_values({source}, {_LABELS.get(name, name)})",
        "refresh": 2,  # whenever the time range changes
        "sort": 1,
        "multi": True,
        "includeAll": True,
        "allValue": ".*" if name == "version" else ".+",  # a series may have no version
        "current": {"selected": True, "text": "All", "value": "$__all"},
    }


def _panel(
    kind: str,
    title: str,
    text: str,
    unit: str,
    queries: Mapping[str, str],
    steps: Steps,
    options: Json,
    height: int = 8,
) -> Json:
    over_time = kind in ("timeseries", "heatmap")
    thresholds = {"mode": "absolute", "steps": [{"value": v, "color": c} for v, c in steps]}
    defaults = {"unit": unit, "thresholds": thresholds, "noValue": "No data"}
    return {
        "type": kind,
        "title": title,
        "description": text,
        "datasource": _SOURCE,
        "gridPos": {"h": height},
        "targets": [
            {
                "refId": chr(ord("A") + index),
                "expr": query,
                "legendFormat": legend,
                "range": over_time,
                "instant": not over_time,
                "exemplar": over_time and "_bucket{" in query,
            }
            for index, (legend, query) in enumerate(queries.items())
        ],
        "fieldConfig": {"defaults": defaults, "overrides": []},
        "options": options,
    }
