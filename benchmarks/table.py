"""Prints each figure beside its target, as a Markdown table."""


def start() -> None:
    print("| Measure | Result | Target | |\n|---|---|---|---|")


def row(measure: str, result: str, target: str = "", met: bool | None = None) -> None:
    verdict = "" if met is None else "met" if met else "**missed**"
    print(f"| {measure} | {result} | {target} | {verdict} |", flush=True)


def times(measure: str, rate: float, baseline: float, target: float) -> None:
    ratio = rate / baseline
    row(measure, f"{ratio:.1f} times ({rate:,.0f} a second)", f"{target} times", ratio >= target)


def share(measure: str, rate: float, whole: float, target: float | None = None) -> None:
    result = f"{rate / whole:.0%} ({rate:,.0f} of {whole:,.0f} a second)"
    if target is None:
        row(measure, result)
    else:
        row(measure, result, f"{target:.0%}", rate / whole >= target)


def under(measure: str, value: float, limit: float, unit: str) -> None:
    shown = f"{value:.0f}" if value >= 100 else f"{value:.3g}"
    row(measure, f"{shown} {unit}", f"under {limit} {unit}", value < limit)
