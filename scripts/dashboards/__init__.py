"""The Grafana dashboards. `make generate` writes them to grafana/dashboards."""

import json
from collections.abc import Iterator

from dashboards.boards import BOARDS


def dashboard_files() -> Iterator[tuple[str, str]]:
    for name, board in BOARDS.items():
        yield f"grafana/dashboards/{name}.json", json.dumps(board.render(name), indent=1) + "\n"
