"""Runs real coding agents by the manual's recipes: by the proxy, by OTLP, and under a spent budget."""

import json
import os
import subprocess
import sys
import time
import uuid
from collections.abc import Callable
from typing import NamedTuple

from tests.emitters import environments
from tests.harness.budgets import charge
from tests.harness.providers import stored

PERSON, PROMPT = "ann", "Say hello."
BUDGET = '[[budgets]]\nper = "user"\nperiod = "month"\nlimit_usd = 1\nmode = "soft_stop"\n'


class Recipe(NamedTuple):
    program: str  # under node_modules
    arguments: list
    variables: dict
    files: dict


def codex(base_url, otlp_url):
    exporter = f'{{ otlp-http = {{ endpoint = "{otlp_url}/v1/logs", protocol = "binary" }} }}'
    config = f"""
        model = "gpt-5-mini"
        model_provider = "bardo"
        check_for_update_on_startup = false
        analytics.enabled = false
        feedback.enabled = false
        features = {{ plugins = false, apps = false }}
        otel.metrics_exporter = "none"
        otel.exporter = {exporter if otlp_url else '"none"'}
        [model_providers.bardo]
        name = "bardo"
        base_url = "{base_url("openai")}/v1"
        env_key = "OPENAI_API_KEY"
        http_headers = {{ x-bardo-user = "{PERSON}" }}
    """
    arguments = ["exec", "--skip-git-repo-check", PROMPT]
    return Recipe(".bin/codex", arguments, {}, {".codex/config.toml": config})


def gemini_cli(base_url, otlp_url):
    settings = {
        "security": {"auth": {"selectedType": "gemini-api-key"}},
        "privacy": {"usageStatisticsEnabled": False},
        "general": {"enableAutoUpdate": False, "enableAutoUpdateNotification": False},
    }
    session = str(uuid.uuid4())
    variables = {
        "GOOGLE_GEMINI_BASE_URL": base_url("google"),
        "GEMINI_CLI_CUSTOM_HEADERS": f"x-bardo-user: {PERSON}, x-bardo-session: {session}",
        "GEMINI_CLI_TRUST_WORKSPACE": "true",
        "GEMINI_CLI_NO_RELAUNCH": "true",
    }
    if otlp_url:
        variables |= {
            "GEMINI_TELEMETRY_ENABLED": "true",
            "GEMINI_TELEMETRY_OTLP_PROTOCOL": "http",
            "GEMINI_TELEMETRY_OTLP_ENDPOINT": otlp_url,
            "GEMINI_TELEMETRY_LOG_PROMPTS": "false",
        }
    arguments = ["--model", "gemini-2.5-flash", "--prompt", PROMPT]
    return Recipe(
        ".bin/gemini", arguments, variables, {".gemini/settings.json": json.dumps(settings)}
    )


def opencode(base_url, otlp_url):
    options = {"baseURL": f"{base_url('anthropic')}/v1", "headers": {"x-bardo-user": PERSON}}
    model = "anthropic/claude-haiku-4-5"
    config = {"provider": {"anthropic": {"options": options}}, "model": model, "small_model": model}
    config |= {"autoupdate": False, "share": "disabled", "username": PERSON}
    off = "AUTOUPDATE MODELS_FETCH DEFAULT_PLUGINS LSP_DOWNLOAD CLAUDE_CODE EXTERNAL_SKILLS"
    variables = {f"OPENCODE_DISABLE_{name}": "true" for name in off.split()}
    variables |= {"OPENCODE_PURE": "true", "npm_config_offline": "true"}
    if otlp_url:
        config["experimental"] = {"openTelemetry": True}
        variables |= {"OTEL_EXPORTER_OTLP_ENDPOINT": otlp_url, "OTEL_BSP_SCHEDULE_DELAY": "100"}
    files = {".config/opencode/opencode.json": json.dumps(config)}
    # Its install script, which is not run, would link this platform's program.
    return Recipe("opencode-*/bin/opencode", ["run", "--title", "a", PROMPT], variables, files)


AGENTS: dict[str, Callable] = {"codex": codex, "gemini-cli": gemini_cli, "opencode": opencode}


def run_agent(name, mode, home, provider_url, gateway, otlp_url):
    """Run an agent in an empty home. Return the ledger's events."""
    if mode == "otlp":
        recipe = AGENTS[name](lambda _: provider_url, otlp_url)
    else:
        recipe = AGENTS[name](lambda upstream: f"{gateway.url}/proxy/{upstream}", None)
    for path, text in recipe.files.items():
        (home / path).parent.mkdir(parents=True)
        (home / path).write_text(text)
    variables = {
        **dict.fromkeys(("OPENAI_API_KEY", "ANTHROPIC_API_KEY", "GEMINI_API_KEY"), "dummy"),
        "PATH": os.environ["PATH"],
        "HOME": str(home),
        "DO_NOT_TRACK": "1",
        "HTTPS_PROXY": provider_url,  # the mock refuses to connect anywhere
        "NO_PROXY": "127.0.0.1",
        "OTEL_RESOURCE_ATTRIBUTES": f"bardo.user_id={PERSON}",
        **recipe.variables,
    }
    if mode == "blocked":
        charge(gateway, 1.5, "default", user_id=PERSON, golem_id="earlier")
    program = min((environments.FOLDER / name / "node_modules").glob(recipe.program))
    agent = subprocess.run(
        [program, *recipe.arguments],
        env=variables,
        cwd=home,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=180,
    )
    time.sleep(1)  # the proxy commits after it replies
    events = [event for event in stored(gateway) if event.get("golem_id") != "earlier"]
    if fault := _fault(name, mode, agent, events):
        print(agent.stdout[-3000:], json.dumps(events), file=sys.stderr)
        raise subprocess.SubprocessError(fault)
    return events


def _fault(name, mode, agent, events):
    if mode == "blocked":
        is_told = "$1.50 of $1.00 is used, and it starts again at" in agent.stdout
        return None if is_told else "the agent did not show why it was stopped"
    if agent.returncode or not events:
        return "the agent failed, or no call was stored"
    owners = {(e.get("user_id"), e.get("session_id"), e.get("thread_id")) for e in events}
    (person, session, thread), *others = owners
    has_thread = (name, mode) != ("gemini-cli", "proxy")
    if others or person != PERSON or not session or thread != (session if has_thread else None):
        return f"the person, session and thread are {owners}"
    return None
