"""What each cause of a cache miss means, what to do about it, and what that would have saved."""

from dataclasses import replace
from typing import NamedTuple

from gateway.events.money import to_usd
from gateway.ledger.query import Aggregation, Count, Row, Sum
from gateway.reports.cache_remedies import Trial
from gateway.reports.cache_types import CauseWaste, Place


class Advice(NamedTuple):
    """The words for one cause."""

    meaning: str
    advice: str
    saves: bool = True
    """Whether following the advice is free, and would have made hits of these misses."""
    where_it_pays: str = ""
    where_it_does_not: str = ""
    """These two replace `advice` once the cause's remedy has been weighed."""


ADVICE = {
    "expired": Advice(
        "The pause since the call before outlasted the cache.",
        "Compact or start afresh before a long pause, so that there is less to send again.",
        saves=False,
        where_it_pays="Ask for the one-hour lifetime for {where}: it would have saved {saved} and "
        "added {added} in dearer writes.",
        where_it_does_not="Compact or start afresh before a long pause, and keep the short "
        "lifetime: an hour's would have saved {saved} but added {added} in dearer writes.",
    ),
    "model_changed": Advice(
        "The conversation moved to another model, which has a cache of its own.",
        "Keep a conversation on one model, and switch only at its start or after a compaction.",
    ),
    "tools_changed": Advice(
        "The list of tools changed, and everything after it was lost.",
        "Send the same tools in the same order on every call, and load them all before the first.",
    ),
    "system_changed": Advice(
        "The system prompt changed, and everything after it was lost.",
        "Move whatever varies, such as a clock, out of the system prompt and into the last message.",
    ),
    "history_changed": Advice(
        "An earlier message was edited, moved or removed.",
        "Only append to the history, and leave the messages that were sent exactly as they were.",
    ),
    "settings_changed": Advice(
        "A setting that the cache depends on changed, such as thinking, effort or tool choice.",
        "Keep thinking, effort, tool choice and the cache key the same throughout a conversation.",
    ),
    "prefix_changed": Advice(
        "Something early in the prompt changed, and token counts alone cannot say what.",
        "Keep the start of the prompt the same, and use the proxy or the client library to learn "
        "which part changes.",
    ),
    "not_cached": Advice(
        "The same prefix was sent again and again, and nobody asked the provider to cache it.",
        "Ask for caching, with a breakpoint at the end of the part that repeats.",
        saves=False,
        where_it_pays="Ask for caching for {where}: it would have saved {saved} and added at most "
        "{added} for the writes.",
        where_it_does_not="Cache only the part that repeats, if anything: caching whole prompts "
        "would have saved {saved} but added {added} for the writes.",
    ),
    "breakpoint": Advice(
        "The prefix was the same, but its breakpoint moved or lay beyond the provider's look-back.",
        "Keep a breakpoint where the call before had its last one, as well as at the new end.",
    ),
    "parallel": Advice(
        "The call began before the one that wrote its prefix had answered.",
        "Send one call first, and start the others once its answer has begun.",
    ),
    "provider": Advice(
        "The prefix was the same and within its lifetime, and the provider did not read it.",
        "Send a cache key or pin a router to one upstream, and else take these calls to the provider.",
        saves=False,
    ),
    "compacted": Advice(
        "The history was shortened on purpose, which is not waste.",
        "Nothing needs doing, since a shorter history makes the later calls cheaper.",
        saves=False,
    ),
    "unknown": Advice(
        "Tokens were lost, and the evidence gives no cause.",
        "Use the proxy or the client library, whose hashes tell your changes from the provider's "
        "losses.",
        saves=False,
    ),
}
# A changed request is blamed first, but after a long pause it would have missed even unchanged.
_WOULD_HAVE_HIT = """cache_miss NOT LIKE '%_changed' OR cache_miss = 'prefix_changed'
    OR cache_idle_ms <= CASE WHEN cache_write_1h_tokens > 0 THEN 3600000 ELSE 300000 END"""


def causes_query(calls: Aggregation) -> Aggregation:
    """Return the query that gives a row for `advise` for each cause."""
    return replace(
        calls,
        where=f"{calls.where} AND cache_miss IS NOT NULL",
        keys={"cause": "cache_miss"},
        measures={
            "calls": Count(),
            "unpriced": Count("cache_waste_nanos IS NULL"),
            "tokens": Sum("cache_missed_tokens"),
            "waste": Sum("cache_waste_nanos"),
            "avoidable": Sum("cache_waste_nanos", _WOULD_HAVE_HIT),
        },
        largest_first=("waste", "unpriced"),
    )


def advise(row: Row, trial: Trial | None) -> CauseWaste:
    """Return a cause's figures with its advice, given the trial of its remedy if it has one."""
    words = ADVICE.get(row["cause"], ADVICE["unknown"])  # A newer replica may know more causes.
    places = trial.places if trial else []
    paying = [place for place in places if place.saved_usdc > place.added_usdc]
    advice, saving = words.advice, None
    if places:
        saved = sum(place.saved_usdc for place in paying or places)
        added = sum(place.added_usdc for place in paying or places)
        sentence = words.where_it_pays if paying else words.where_it_does_not
        advice = sentence.format(where=_where(paying), saved=_usd(saved), added=_usd(added))
        saving = round(saved - added, 9) if paying else None
    elif words.saves and row["unpriced"] < row["calls"]:
        saving = to_usd(row["avoidable"])
    return CauseWaste(
        cause=row["cause"],
        meaning=words.meaning,
        calls=row["calls"],
        unpriced_calls=row["unpriced"],
        missed_tokens=row["tokens"],
        cache_waste_usdc=to_usd(row["waste"]),
        advice=advice,
        net_saving_usdc=saving,
        places=places,
    )


def _where(places: list[Place]) -> str:
    if len(places) > 2:
        return f"{_name(places[0])} and {len(places) - 1:,} more"
    return " and ".join(map(_name, places))


def _name(place: Place) -> str:
    tenant = None if place.tenant == "default" else place.tenant
    owners = "/".join(filter(None, (tenant, place.golem, place.feature)))
    return f"{owners} on {place.model}" if owners else str(place.model)


def _usd(amount: float) -> str:
    return f"${amount:,.2f}" if amount >= 0.1 or not amount else f"${amount:.4f}"
