"""The set-ups that are tried: what each installs, and which script in apps/ it runs."""

from typing import NamedTuple

OTEL = "opentelemetry-sdk==1.46.1 opentelemetry-exporter-otlp-proto-http==1.46.1"
OLDER_OTEL = "opentelemetry-sdk==1.45.2 opentelemetry-exporter-otlp-proto-http==1.45.2"
OPENAI, ANTHROPIC, GEMINI = "openai==3.74.1", "anthropic==2.23.0", "google-genai==3.12.0"
OPENINFERENCE_OPENAI = "openinference-instrumentation-openai==0.1.81"
LANGCHAIN = (
    "langchain==1.7.0 langchain-openai==1.8.11 langchain-anthropic==1.9.1 "
    f"langchain-google-genai==4.6.0 {OPENAI} {ANTHROPIC} {GEMINI} {OTEL}"
)

# Set-ups that differ only in what they switch on share an environment.
PYTHON_ENVIRONMENTS = {
    "langchain": f"{LANGCHAIN} openinference-instrumentation-langchain==0.1.90 {OPENINFERENCE_OPENAI}",
    "langfuse": f"{LANGCHAIN} langfuse==5.3.0",
    "google-adk": f"google-adk==2.17.1 {GEMINI} {OLDER_OTEL}",
    "litellm": f"litellm==1.113.5 {OPENAI} {OTEL}",
    "pydantic-ai": "pydantic-ai-slim[openai,anthropic,google]==2.82.0 "
    f"opentelemetry-instrumentation-openai==0.62.4 {OPENAI} {ANTHROPIC} {GEMINI} {OTEL}",
    "openai-agents": "openai-agents==0.28.0 openinference-instrumentation-openai-agents==2.6.0 "
    f"opentelemetry-instrumentation-genai-openai==1.3b0 {OPENAI} {OTEL}",
    "strands": f"strands-agents[openai,anthropic]==1.62.0 {OPENINFERENCE_OPENAI} {OLDER_OTEL}",
    # With the gateway's own requirements, for the client library.
    "sdks": f"--requirements=pyproject.toml {OPENINFERENCE_OPENAI} {OPENAI} {ANTHROPIC} {OTEL}",
    "client": "--requirements=pyproject.toml litellm==1.113.5 openai[aiohttp]==3.74.1 "
    f"openai-agents==0.28.0 boto3==1.45.5 {GEMINI}",
}
NODE_ENVIRONMENTS = {
    "vercel-ai": "ai@6.0.347 @ai-sdk/openai@3.0.141 @ai-sdk/anthropic@3.0.140 @ai-sdk/google@3.0.152 "
    "@opentelemetry/sdk-trace-node@2.12.1 @opentelemetry/exporter-trace-otlp-proto@0.223.2 zod@4.6.7",
    "codex": "@openai/codex@0.177.3",
    "gemini-cli": "@google/gemini-cli@0.72.0",
    "opencode": "opencode-ai@1.19.5",
}


class Setup(NamedTuple):
    environment: str
    script: str
    instrumentors: str = ""  # names of `opentelemetry_instrumentor` entry points
    through_proxy: bool = False
    client_library: bool = False
    sdk: str = ""  # which of client_app.py's SDKs is run
    agent_mode: str = ""  # for a coding agent, which has a recipe in agents.py and no script


SETUPS = {
    "langchain+openinference": Setup("langchain", "langchain_app.py", "langchain"),
    "langchain+openinference+openai": Setup("langchain", "langchain_app.py", "langchain openai"),
    "langchain+langfuse": Setup("langfuse", "langfuse_app.py"),
    "google-adk": Setup("google-adk", "adk_app.py"),
    "litellm": Setup("litellm", "litellm_app.py"),
    "pydantic-ai": Setup("pydantic-ai", "pydantic_ai_app.py"),
    "pydantic-ai+openllmetry": Setup("pydantic-ai", "pydantic_ai_app.py", "openai"),
    "openai-agents+openinference+otel": Setup(
        "openai-agents", "agents_app.py", "openai_agents openai"
    ),
    "strands": Setup("strands", "strands_app.py"),
    "strands+openinference": Setup("strands", "strands_app.py", "openai"),
    "vercel-ai": Setup("vercel-ai", "vercel_app.mjs"),
    "proxy+openinference": Setup("sdks", "sdks_app.py", "openai", through_proxy=True),
    "client+openinference": Setup("sdks", "sdks_app.py", "openai", client_library=True),
    **{
        f"client+{sdk}": Setup("client", "client_app.py", client_library=True, sdk=sdk)
        for sdk in ("litellm", "genai", "openai", "agents", "boto3")
    },
    **{
        f"{agent}+{mode}": Setup(agent, "", agent_mode=mode)
        for agent in ("codex", "gemini-cli", "opencode")
        for mode in ("proxy", "otlp", "blocked")
    },
}
