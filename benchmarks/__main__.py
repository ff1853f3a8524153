import argparse

from benchmarks import (
    budgets,
    diagnosis,
    embedded,
    forecast,
    growth,
    hashing,
    ingest,
    isolation,
    latency,
    matching,
    members,
    metering,
    peer,
    questions,
    release,
    repricing,
    sessions,
    shared,
    subscribers,
    table,
    tags,
    year,
)

USUAL = {
    "ingest": ingest.measure,
    "matching": matching.measure,
    "release": release.measure,
    "growth": growth.measure,
    "questions": questions.measure,
    "tags": tags.measure,
    "repricing": repricing.measure,
    "latency": latency.measure,
    "subscribers": subscribers.measure,
    "embedded": embedded.measure,
    "isolation": isolation.measure,
    "budgets": budgets.measure,
    "metering": metering.measure,
    "members": members.measure,
    "diagnosis": diagnosis.measure,
    "hashing": hashing.measure,
    "forecast": forecast.measure,
    "sessions": sessions.measure,
}
ON_REQUEST = {"clickhouse": shared.measure, "phoenix": peer.measure, "year": year.measure}

parser = argparse.ArgumentParser("make bench ARGS=", description="Prints figures beside targets.")
parser.add_argument(
    "parts", nargs="*", help=f"{', '.join(USUAL)}; only if named: {', '.join(ON_REQUEST)}"
)
parts = USUAL | ON_REQUEST
chosen = parser.parse_args().parts or list(USUAL)
if unknown := set(chosen) - parts.keys():
    parser.error(f"no such part: {', '.join(unknown)}")
table.start()
for name in chosen:
    parts[name]()
