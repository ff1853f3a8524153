"""Who corrected what, when, why, and by how much."""

import msgspec

from gateway.events.money import to_usd
from gateway.ledger import Ledger
from gateway.ledger.corrections import Kind
from gateway.ledger.query import EVERYTHING, Aggregation, Count, Distinct, Largest, Measure, Sum
from gateway.ledger.tables import CORRECTIONS
from gateway.reports.truncation import Truncated, cut_lists

MAX_LISTED = 1000

_KEYS = {
    "id": "correction_id",
    "kind": "correction_kind",
    "by": "corrected_by",
    "reason": "correction_reason",
}
_MEASURES: dict[str, Measure] = {
    "at": Largest("corrected_at"),
    "events": Count(),
    "change": Sum("spend_change_nanos"),
    "tenants": Distinct("tenant_id"),
    "tenant_id": Largest("tenant_id"),
    "import_id": Largest("import_id"),
    "event_id": Largest("event_id"),
    "tags": Largest("correction_tags"),
}


class CorrectionSummary(msgspec.Struct, kw_only=True):
    """One run of `void` or `reprice`."""

    id: str
    kind: str
    at: int
    """In Unix seconds."""
    by: str | None
    reason: str | None
    events: int
    spend_change_usd: float
    tenant_id: str | None
    """Null if it touched several."""
    target: str | None
    """The import or the event that was voided, or the tags that were set, as JSON."""


class CorrectionList(msgspec.Struct):
    """The newest corrections first. Merges of reports, which are routine, are left out."""

    corrections: list[CorrectionSummary]
    truncated: Truncated = ()


def list_corrections(ledger: Ledger) -> CorrectionList:
    """Return the corrections whose entries the ledger still keeps, up to `MAX_LISTED`."""
    where = f"correction_kind != '{Kind.MERGE}'"
    query = Aggregation(CORRECTIONS, EVERYTHING, _MEASURES, where, _KEYS, ("at",), MAX_LISTED + 1)
    (rows,) = ledger.aggregate([query])
    truncated = cut_lists(MAX_LISTED, corrections=rows)
    return CorrectionList(
        [
            CorrectionSummary(
                **{name: row[name] for name in (*_KEYS, "events")},
                at=row["at"] // 1000,
                spend_change_usd=to_usd(row["change"]),
                tenant_id=row["tenant_id"] if row["tenants"] == 1 else None,
                target={Kind.VOID: row["event_id"], Kind.VOID_IMPORT: row["import_id"]}.get(
                    row["kind"], row["tags"]
                ),
            )
            for row in rows
        ],
        truncated,
    )
