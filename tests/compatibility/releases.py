"""The pinned releases: what was sent to each one's ledgers, and what was asked of them."""

import json
from dataclasses import dataclass
from pathlib import Path

WRITTEN_AT = 1_781_524_800.0  # 2026-06-15, 12:00 UTC
LATER_THAT_DAY = WRITTEN_AT + 3600
ASKED_AT = WRITTEN_AT + 40 * 86_400  # in a later period of every budget
JUNE = "from=2026-06-01&to=2026-07-01"
ADDRESS = "Ada@example.com"
INPUTS = Path(__file__).with_name("inputs")
LEDGER_SETTINGS = {"clickhouse": {}, "clickhouse_id_and_time": {"dedup": "id_and_time"}}


@dataclass(frozen=True)
class Release:
    version: str
    commit: str
    stores: list[str]
    inputs: dict[str, list[str]]
    """The files that are sent in the first part, and in the second."""
    stored_events: int
    """How many events and reports in those files are stored."""
    budgets: list[dict]
    callers: dict[str, dict]
    """Questions for the gate. It lets those go ahead whose names start with `free`."""
    questions: list[str]
    corrects: bool = False
    """Whether it has corrections, users and notices."""

    @property
    def folder(self):
        return Path(__file__).with_name("recorded") / self.version

    @property
    def settings(self):
        return {"spread_pct": 20, "budgets": self.budgets}

    def surface(self):
        return json.loads((self.folder / "surface.json").read_text())

    def __str__(self):
        return self.version


def _spend_by(groupings):
    return [f"spend?{JUNE}&group_by={grouping}" for grouping in groupings.split()]


def _exports(*tables):
    forms = ("jsonl", "csv", "parquet")
    return [f"export?table={table}&format={form}" for table in tables for form in forms]


def _hard_stop(**whose):
    return {**whose, "period": "day", "limit_usd": 1, "mode": "hard_stop"}


V1 = Release(
    "0.1.0",
    "5e6aa8e",
    stores=["embedded", "clickhouse"],
    inputs={part: [f"{part}.json", f"{part}.csv"] for part in ("first", "second")},
    stored_events=52,
    budgets=[_hard_stop(golem_id="flint")],
    callers={
        "suspended": {"tenantId": "globex"},
        "stopped": {"tenantId": "acme", "projectId": "flint"},
        "free": {"tenantId": "acme", "projectId": "ember"},
    },
    questions=[
        *_spend_by("model provider tenant golem strategy subsystem feature tier purpose"),
        *_spend_by("minute hour day"),
        f"spend?{JUNE}&tenant=acme&exclude_estimated=true",
        f"spend?{JUNE}&group_by=day&tz=Pacific/Auckland",
        f"spend?{JUNE}&group_by=model&format=csv",
        f"usage?{JUNE}",
        f"performance?{JUNE}",
        *_exports("events", "analytics"),
    ],
)
V2 = Release(
    "0.2.0",
    "30a44d3",
    stores=["embedded", "clickhouse", "clickhouse_id_and_time"],
    inputs={part: [*files, f"{part}_calls.json"] for part, files in V1.inputs.items()},
    stored_events=V1.stored_events + 29,
    budgets=[
        *V1.budgets,
        _hard_stop(tenant="acme", golem_id="slate"),
        _hard_stop(tenant="initech", per="user"),
    ],
    callers={
        **V1.callers,
        "free since a resume": {"tenantId": "acme", "projectId": "slate"},
        "stopped user": {"tenantId": "initech", "userId": ADDRESS},
        "suspended user": {"tenantId": "initech", "userId": "eve@example.com"},
        "free user": {"tenantId": "initech", "userId": "bob@example.com"},
    },
    questions=[
        *V1.questions,
        *_spend_by("user session source cost_source week month"),
        f"spend?{JUNE}&group_by=tenant&then_by=user",
        f"spend?{JUNE}&user={ADDRESS}",
        f"spend?{JUNE}&group_by=day&then_by=model&format=csv",
        f"calls?{JUNE}&tenant=initech",
        f"failures?{JUNE}",
        *_exports("corrections"),
        "export?format=focus",
        "/v1/corrections",
    ],
    corrects=True,
)
RELEASES = [V1, V2]
