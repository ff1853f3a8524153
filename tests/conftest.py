import os
from collections import Counter
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from tests.harness import FakeClock
from tests.harness.clickhouse import new_database, server_url
from tests.harness.gateways import InProcess, Process
from tests.harness.otlp_sink import OtlpSink
from tests.harness.recordings import Replay

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

for variable in [name for name in os.environ if name.startswith(("BARDO_", "OTEL_"))]:
    del os.environ[variable]


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_terminal_summary(terminalreporter):
    """End the run by saying which tests skipped, grouped by reason."""
    result = yield
    files_by_reason = {}
    for report in terminalreporter.stats.get("skipped", ()):
        reason = report.longrepr[2].removeprefix("Skipped: ")
        file = report.nodeid.partition("::")[0]
        files_by_reason.setdefault(reason, Counter())[file] += 1
    if files_by_reason:
        terminalreporter.section("what skipped, and why", yellow=True)
    for reason, files in sorted(files_by_reason.items()):
        terminalreporter.line(f"{files.total()} skipped: {reason}")
        terminalreporter.line("    " + ", ".join(f"{f} ({n})" for f, n in sorted(files.items())))
    return result


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def clock():
    return FakeClock()


@pytest.fixture(scope="session")
def clickhouse_server(tmp_path_factory):
    with server_url(tmp_path_factory.mktemp("clickhouse")) as url:
        yield url


@pytest.fixture
def new_clickhouse_url(clickhouse_server, cleanup):
    return lambda: cleanup.enter_context(new_database(clickhouse_server))


def pytest_collection_modifyitems(config, items):
    """Unless all are wanted, keep only the first case of a slow test, and none of one that has one."""
    if os.environ.get("ALL_TESTS") or config.option.keyword or os.environ.get("PLAY_MINUTES"):
        return
    cases = {}
    for item in items:
        if item.get_closest_marker("slow"):
            cases.setdefault((item.path, item.originalname), []).append(item)
    left_out = {item for group in cases.values() for item in group[len(group) > 1 :]}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


def pytest_generate_tests(metafunc):
    if metafunc.definition.get_closest_marker("both_stores"):
        metafunc.parametrize("store", ["embedded", "clickhouse"])


@pytest.fixture
def store():
    return "embedded"


@pytest.fixture
def start_gateway(request, store, tmp_path_factory, cleanup, clock):
    def start(**config):
        if store == "clickhouse":
            url = request.getfixturevalue("new_clickhouse_url")()
            dedup = os.environ.get("TEST_CLICKHOUSE_DEDUP", "id")
            config["ledger"] = {"url": url, "dedup": dedup}
        started = InProcess(tmp_path_factory.mktemp("data"), clock, **config)
        cleanup.callback(started.stop)
        return started

    return start


@pytest.fixture
def gateway(start_gateway):
    return start_gateway()


@pytest.fixture
def start_process(tmp_path_factory, cleanup):
    def start(*flags, data_dir=None, **options):
        started = Process(data_dir or tmp_path_factory.mktemp("data"), *flags, **options)
        cleanup.callback(started.kill)
        return started

    return start


@pytest.fixture
def otlp_sink(cleanup):
    sink = OtlpSink()
    cleanup.callback(sink.close)
    return sink


@pytest.fixture
def replay(cleanup):
    upstream = Replay()
    cleanup.callback(upstream.close)
    return upstream
