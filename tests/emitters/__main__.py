"""Runs real frameworks against a mock provider, and compares the gateway's totals with the mock's."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from decimal import Decimal
from pathlib import Path

from tests.emitters import environments
from tests.emitters.agents import BUDGET, run_agent
from tests.emitters.capture import capturing
from tests.emitters.setups import SETUPS
from tests.emitters.variables import app_variables
from tests.harness import ROOT
from tests.harness.gateways import Process
from tests.harness.mock_provider import MockProvider, Totals
from tests.harness.providers import stored

ROW = "{:34}{:9}{:>6}{:>7}{:>9}{:>11}{:>12}{:>8}{:>13}  {}"


def ledger_totals(events):
    calls = [event for event in events if event["type"] == "InferenceEnd"]

    def total(field):
        return sum(Decimal(str(call.get(field) or 0)) for call in calls)

    return Totals(
        calls=len(calls),
        errors=sum(1 for event in events if event["type"] == "InferenceError"),
        input=total("input_tokens"),
        cache_read=total("cache_read_tokens"),
        cache_write=total("cache_write_tokens"),
        output=total("output_tokens"),
        cost_usd=total("cost_usd"),
    )


def start_gateway(folder, source, provider_url, budgets):
    config = folder / "gateway.toml"
    upstreams = (f'{name}.url = "{provider_url}"\n' for name in ("openai", "anthropic", "google"))
    config.write_text("[proxy.upstreams]\n" + "".join(upstreams) + budgets)
    program = [sys.executable, "-P", "-m", "gateway"]  # -P: from `source`, not the current folder
    return Process(
        folder / "data", "--config", config, program=program, env={"PYTHONPATH": str(source)}
    )


def run(name, source, captures):
    """Run a set-up into a new gateway, and return the mock's totals and the ledger's."""
    setup = SETUPS[name]
    environments.install(setup.environment)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        provider = MockProvider(seconds=0.1, calls_tools=not setup.agent_mode)
        stack.callback(provider.close)
        gateway = start_gateway(folder, source, provider.url, BUDGET if setup.agent_mode else "")
        stack.callback(gateway.stop)
        otlp_url = gateway.url
        if captures:
            (captures / name).mkdir(parents=True)
            otlp_url = stack.enter_context(capturing(gateway, captures / name))
        if setup.agent_mode:
            home = folder / "home"
            events = run_agent(
                setup.environment, setup.agent_mode, home, provider.url, gateway, otlp_url
            )
            return provider.totals(), ledger_totals(events)
        variables = app_variables(setup, folder, provider.url, gateway, otlp_url)
        if setup.client_library:
            variables["PYTHONPATH"] = str(source)
        command = environments.command(setup.environment, setup.script)
        app = subprocess.run(
            command, env=variables, cwd=folder, capture_output=True, text=True, timeout=300
        )
        time.sleep(1)  # the proxy commits after it replies
        events = stored(gateway)
        if captures:
            calls = [call._asdict() for call in provider.calls]
            (captures / name / "provider.json").write_text(json.dumps(calls, indent=1))
            (captures / name / "ledger.json").write_text(json.dumps(events, indent=1))
            (captures / name / "log.txt").write_text(app.stderr + gateway.log.read_text())
        if app.returncode or "Refused to reach" in app.stderr:
            print(app.stderr[-4000:], file=sys.stderr)
            raise subprocess.SubprocessError("the app failed, or tried to reach another host")
        return provider.totals(), ledger_totals(events)


def check(name, source, captures):
    """Print a set-up's rows of the table, and return whether its totals are right."""
    try:
        truth, found = run(name, source, captures)
    except (subprocess.SubprocessError, OSError) as error:
        print(f"{name:34}FAILED: {error}", flush=True)
        return False
    wrong = [field for field in Totals._fields if getattr(truth, field) != getattr(found, field)]
    verdict = f"WRONG: {', '.join(wrong)}" if wrong else "right"
    print(ROW.format(name, "provider", *truth[:-1], f"{truth.cost_usd:.9f}", "").rstrip())
    print(ROW.format("", "gateway", *found[:-1], f"{found.cost_usd:.9f}", verdict), flush=True)
    return not wrong


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.emitters", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(SETUPS)}")
    parser.add_argument("--source", type=Path, default=ROOT, help="another checkout's gateway")
    parser.add_argument("--captures", type=Path, help="a new folder for what was sent and stored")
    options = parser.parse_args()
    if unknown := set(options.names) - set(SETUPS):
        parser.error(f"no such set-up: {', '.join(sorted(unknown))}")
    names = options.names or list(SETUPS)
    print(ROW.format("set-up", "", *Totals._fields, "").rstrip(), flush=True)
    right = [name for name in names if check(name, options.source.resolve(), options.captures)]
    print(f"{len(right)} of {len(names)} set-ups are right.")
    return 0 if right == names else 1


if __name__ == "__main__":
    sys.exit(main())
