"""Grafana cannot run in the tests. Its published schema and a real Prometheus stand in."""

import json
import math
import re
import subprocess
from functools import partial

import pytest
import yaml

from gateway import GolemStopped, InferenceEnd, InferenceError
from gateway.metrics.catalogue import METRICS
from tests.harness import ROOT, wait_for
from tests.harness.monitoring import prometheus, run_promtool
from tests.harness.node import node_modules

BOARDS = [json.loads(file.read_text()) for file in sorted(ROOT.glob("grafana/dashboards/*.json"))]
PANELS = [panel for board in BOARDS for panel in board["panels"]]
QUERIES = sorted({target["expr"] for panel in PANELS for target in panel["targets"]})
PANEL_SCHEMAS = {"stat": "Stat", "bargauge": "BarGauge", "timeseries": "TimeSeries"}
PANEL_SCHEMAS |= {"table": "Table", "heatmap": "Heatmap"}
ANNOTATIONS = [annotation for board in BOARDS for annotation in board["annotations"]["list"]]
# The schema leaves an annotation's query to its data source.
PROMETHEUS_MEMBERS = ("expr", "step", "titleFormat")

# JSON holds the values of enums, and TypeScript wants their members: this accepts the values.
PRELUDE = """
import { Dashboard, GraphFieldConfig } from '@grafana/schema';
type Plain<T> = 0 extends 1 & T ? any : T extends string ? `${T}` : T extends number ? number
  : T extends (infer Item)[] ? Plain<Item>[] : T extends object ? { [K in keyof T]: Plain<T[K]> } : T;
"""


def type_check(folder, boards):
    lines = [PRELUDE]
    for kind, name in PANEL_SCHEMAS.items():
        module = (
            f"@grafana/schema/dist/esm/raw/composable/{kind}/panelcfg/x/{name}PanelCfg_types.gen"
        )
        lines.append(f"import {{ Options as {kind} }} from '{module}';")
    checks = []
    for board in boards:
        annotations = [
            {name: value for name, value in annotation.items() if name not in PROMETHEUS_MEMBERS}
            for annotation in board["annotations"]["list"]
        ]
        checks.append(("Dashboard", board | {"annotations": {"list": annotations}}))
    for panel in (panel for board in boards for panel in board["panels"]):
        checks.append((f"Partial<{panel['type']}>", panel["options"]))
        checks.append(("GraphFieldConfig", panel["fieldConfig"]["defaults"].get("custom", {})))
    lines += [f"({json.dumps(value)}) satisfies Plain<{shape}>;" for shape, value in checks]
    (folder / "check.ts").write_text("\n".join(lines))
    command = [folder / "node_modules/.bin/tsc", "--noEmit", "--strict", "--skipLibCheck"]
    command += ["--module", "esnext", "--moduleResolution", "bundler", "check.ts"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False).stdout


@pytest.mark.slow
def test_the_dashboards_fit_grafanas_schema_and_a_misspelt_one_does_not(tmp_path):
    (tmp_path / "node_modules").symlink_to(node_modules())
    assert type_check(tmp_path, BOARDS) == ""
    misspelt = json.dumps(BOARDS[0]).replace('"dashed"', '"dotty"').replace("gridPos", "grid")
    errors = type_check(tmp_path, [json.loads(misspelt)])
    assert "dotty" in errors
    assert "grid" in errors


def test_every_query_has_data_from_the_demo(start_process, tmp_path, cleanup):
    budget = '[[budgets]]\nperiod = "day"\nlimit_usd = 4000\n'
    spent = '[[budgets]]\nperiod = "month"\nlimit_usd = 0.01\nmode = "alert"\n'  # fires an alert
    (config := tmp_path / "gateway.toml").write_text(f'{spent}{budget}{budget}per = "user"\n')
    gateway = start_process(command="demo", env={"BARDO_CONFIG": str(config)})
    monitor = cleanup.enter_context(prometheus(tmp_path, gateway.http_address))

    # What healthy traffic may go without for minutes.
    stopped = GolemStopped(tenant_id="t", golem_id="gone")
    who = {
        "tenant_id": "t",
        "golem_id": "g",
        "model": "claude-sonnet-4-5",
        "tags": {"version": "9"},
    }
    turn = {**who, "session_id": "s", "input_tokens": 9000, "cache_write_tokens": 9000}
    turns = [InferenceEnd(**turn, cache_read_tokens=0, system_hash=text) for text in "ab"]

    def has_data(query):
        query = re.sub(r"\$[a-z]+", ".+", re.sub(r"\$__\w+", "1m", query))
        return any(math.isfinite(value) for value in monitor.values(query))

    sources = [
        re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"])
        for board in BOARDS
        for variable in board["templating"]["list"][1:]
    ]
    empty = {
        *QUERIES,
        *(annotation["expr"] for annotation in ANNOTATIONS),
        *(f"count by ({s[2]}) ({s[1]}) unless on ({s[2]}) vector(1)" for s in sources),
    }

    def all_have_data():
        gateway.publish(stopped, InferenceError(**who), *turns)
        empty.difference_update([query for query in empty if has_data(query)])
        return not empty

    try:
        wait_for(all_have_data)
    finally:
        assert not empty, "\n".join(empty)
    query = {"query": "gen_ai_client_operation_duration_bucket"}
    traced = f"00-{'a' * 32}-{'b' * 16}-01"
    gateway.publish(InferenceEnd(model="traced", latency_ms=5, traceparent=traced))
    exemplars = partial(monitor.http.get, "/api/v1/query_exemplars", params=query)
    wait_for(lambda: f'"trace_id":"{"a" * 32}"' in exemplars().text)


def test_a_figure_without_data_is_neutral():
    for panel in (panel for panel in PANELS if panel["type"] == "stat"):
        (mapping,) = panel["fieldConfig"]["defaults"]["mappings"]
        assert mapping["options"] == {
            "match": "null+nan",
            "result": {"text": "No data", "color": "#808080"},
        }


def test_ratios_are_right_under_a_filter_and_over_unequal_replicas(tmp_path):
    values = {
        'bardo_fallback_requests_total{instance="a"}': "0+20x10",
        'bardo_inference_requests_total{instance="a",tenant="small",model="m"}': "0+10x10",
        'bardo_inference_requests_total{instance="a",tenant="large",model="n"}': "0+990x10",
        'bardo_cache_hit_rate{instance="b"}': "0.5x10",
        'bardo_inference_requests_total{instance="b",tenant="x",status="ok"}': "0+10x10",
        'bardo_inference_requests_total{instance="b",tenant="x",status="cache_hit"}': "0+30x10",
        'bardo_inference_requests_total{instance="b",tenant="y",status="ok"}': "0+60x10",
        'bardo_inference_tokens_total{instance="a",tenant="large",direction="input"}': "0+180x10",
        'bardo_inference_tokens_total{instance="b",tenant="small",direction="input"}': "0+60x10",
        'bardo_inference_cache_tokens_total{instance="a",tenant="large",operation="read"}': "0+180x10",
        'bardo_inference_cache_tokens_total{instance="b",tenant="small",operation="read"}': "0x10",
    }
    queries = {panel["title"]: panel["targets"][0]["expr"] for panel in PANELS}

    def check(title, percent, **chosen):
        query = queries[title].replace("$__rate_interval", "5m")
        query = re.sub(r"\$([a-z]+)", lambda found: chosen.get(found[1], ".*"), query)
        expected = [{"labels": "{}", "value": percent}]
        return {"expr": f"round(100 * ({query}))", "eval_time": "10m", "exp_samples": expected}

    checks = [
        check("Fallbacks", 2),
        check("Fallbacks", 2, tenant="small"),
        check("Fallbacks", 2, model="m"),
        check("Cache hit rate", 30, instance="b"),
        check("Cache hit rate", 75, tenant="x"),
        check("Prefix cache hit rate", 75),
        check("Prefix cache hit rate", 0, tenant="small"),
        check("Prefix cache hit rate", 100, instance="a"),
    ]
    series = [{"series": name, "values": text} for name, text in values.items()]
    run_promtool(
        tmp_path, [{"interval": "1m", "input_series": series, "promql_expr_test": checks}], []
    )


def test_a_filter_narrows_every_part_of_a_ratio_or_none():
    for query in (query for query in QUERIES if " / " in query):
        selectors = re.findall(r"\{[^}]*\}", query.partition(" and on () ")[0])
        assert len({frozenset(re.findall(r"\$\w+", s)) for s in selectors}) == 1, query


def test_every_metric_is_on_some_panel():
    shown = {name.removesuffix("_bucket") for name in re.findall(r"(\w+)\{", " ".join(QUERIES))}
    assert shown == {metric.prometheus_name for metric in METRICS} | {"ALERTS"}


@pytest.mark.parametrize("board", BOARDS, ids=lambda board: board["uid"])
def test_a_dashboard_opens_with_figures_and_follows_grafanas_lint_rules(board):
    assert {panel["type"] for panel in board["panels"] if panel["gridPos"]["y"] == 0} == {"stat"}
    variables = {variable["name"] for variable in board["templating"]["list"]}
    assert set(re.findall(r"\$\{?([a-z]+)", json.dumps(board["panels"]))) == variables
    assert all(v["current"]["value"] == "$__all" for v in board["templating"]["list"][1:])
    for panel in board["panels"]:
        assert all((panel["title"], panel["description"], panel["fieldConfig"]["defaults"]["unit"]))
        for query in (target["expr"] for target in panel["targets"]):
            assert not re.search(r'(?<!ALERTS)\{(?!job=~"\$job", instance=~"\$instance")', query)
            assert not re.search(r"_(total|bucket)\{[^}]*\}(?!\[)", query), "a bare counter"


def test_links_from_tables_and_alerts_set_variables_that_the_golem_dashboard_has():
    (board,) = (board for board in BOARDS if board["uid"] == "bardo-golem")
    variables = {variable["name"] for variable in board["templating"]["list"]}
    for text in json.dumps(BOARDS), (ROOT / "deploy/prometheus/alerts.yml").read_text():
        linked = set(re.findall(r"var-(\w+)=", text))
        assert linked == {"tenant", "golem", "model", "version"} <= variables
    for panel in (panel for panel in PANELS if panel["type"] == "table"):
        columns = re.search(r"by \((.*?)\)", panel["targets"][0]["expr"])[1].split(", ")
        cells = set(re.findall(r"__data\.fields\.(\w+)", json.dumps(panel)))
        assert cells and cells <= set(columns), panel["title"]


def test_provisioning_names_the_services_and_the_folder_that_compose_has():
    def read(name):
        return yaml.safe_load((ROOT / name).read_text())

    services = read("docker-compose.yml")["services"]
    for source in read("grafana/provisioning/datasources/bardo.yml")["datasources"]:
        host, port = source["url"].removeprefix("http://").split(":")
        assert services[host]["ports"][0].endswith(f":{port}")
    metrics, traces = read("grafana/provisioning/datasources/bardo.yml")["datasources"]
    (destination,) = metrics["jsonData"]["exemplarTraceIdDestinations"]
    assert destination == {"name": "trace_id", "datasourceUid": traces["uid"]}
    assert "--enable-feature=exemplar-storage" in services["prometheus"]["command"]
    (provider,) = read("grafana/provisioning/dashboards/bardo.yml")["providers"]
    assert (
        f"./grafana/dashboards:{provider['options']['path']}:ro" in services["grafana"]["volumes"]
    )
