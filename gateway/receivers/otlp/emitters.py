"""The table of OTLP emitters: what each one sends, and how to point it at the gateway.

The receiver reads no attribute that is not named here. docs/frameworks.md is generated from it.
"""

from collections.abc import Mapping
from typing import NamedTuple

from gateway.events.fields import OWNERS


class LogEvents(NamedTuple):
    """The log events in which a program reports its calls under attribute names of its own."""

    prefix: str
    call: str
    error: str | None
    provider: str
    attributes: Mapping[str, str]
    call_kind: str | None = None
    """The `event.kind` that a call's event must have."""
    id_prefix: str | None = None
    """If set, a call's event id is made from this and its request id, instead of its content."""
    main_speakers: tuple[str, ...] = ("",)
    """How the `speaker` of the main agent's calls begins. Their thread is the session."""


class Emitter(NamedTuple):
    """A framework, instrumentation or server that reports model calls over OTLP."""

    name: str
    setup: str
    """The lines that switch it on, once the standard OTLP variables are set."""
    tried: str | None = None
    """The versions whose real output is tested, or None if it was never run."""
    limits: str = ""
    """What it cannot report."""
    attributes: Mapping[str, str] = {}
    """Its attribute names for each fact, best first. They are read on spans of every scope."""
    providers: Mapping[str, str] = {}
    """Its spellings of each provider. The empty name stands for a spelling that is no provider."""
    span_providers: Mapping[str, str] = {}
    """The provider that each span name implies, for spans that name none."""
    log_events: LogEvents | None = None
    # The rest are prefixes of scope names, for quirks that the data does not always show.
    input_excludes_cache: tuple[str, ...] = ()
    output_excludes_reasoning: tuple[str, ...] = ()
    renames: tuple[str, ...] = ()
    """Scopes that put the provider before the model's name, and make up response ids."""
    repeats: tuple[str, ...] = ()
    """Scopes whose spans and GenAI events only repeat what is counted from elsewhere."""
    usage_on_agent: tuple[str, ...] = ()
    """Scopes in which only the `invoke_agent` span has the whole usage."""
    cost_ignores_cache: tuple[str, ...] = ()
    """Scopes whose cost takes cached tokens for fresh ones."""
    session_is_thread: tuple[str, ...] = ()
    """Scopes in which a sub-agent has a session of its own."""


# Where two rows name the same fact, the earlier row's attribute wins.
EMITTERS = (
    Emitter(
        "Your own spans",
        'span.set_attribute("bardo.tenant_id", "acme")',
        tried="opentelemetry-sdk, in the test suite",
        attributes={
            "stated_cost": "bardo.cost_usd",
            "service_tier": "bardo.service_tier",
            "request_id": "bardo.request_id",
            "tenant_id": "bardo.tenant_id",
            **{field.name: f"bardo.{field.name}" for field in OWNERS.values()},
            "golem_id": "bardo.golem_id service.name",
        },
        repeats=("bardo-gateway",),
    ),
    Emitter(
        "OpenTelemetry GenAI instrumentations",
        "OTEL_EXPORTER_OTLP_PROTOCOL=http/protobuf opentelemetry-instrument python app.py",
        tried="opentelemetry-instrumentation-google-genai 1.3b0",
        limits="With Gemini's automatic tool calling, only the last turn is reported.",
        attributes={
            "input_tokens": "gen_ai.usage.input_tokens gen_ai.usage.prompt_tokens",
            "output_tokens": "gen_ai.usage.output_tokens gen_ai.usage.completion_tokens",
            "cache_read_tokens": "gen_ai.usage.cache_read.input_tokens",
            "cache_write_tokens": """gen_ai.usage.cache_write.input_tokens
                gen_ai.usage.cache_creation.input_tokens""",
            "reasoning_tokens": "gen_ai.usage.reasoning.output_tokens",
            "input_audio_tokens": """gen_ai.usage.audio.input_tokens
                gen_ai.usage.details.input_audio_tokens""",
            "output_audio_tokens": """gen_ai.usage.audio.output_tokens
                gen_ai.usage.details.output_audio_tokens""",
            "cache_audio_read_tokens": """gen_ai.usage.audio.cache_read.input_tokens
                gen_ai.usage.details.cache_audio_read_tokens""",
            "input_image_tokens": """gen_ai.usage.image.input_tokens
                gen_ai.usage.details.input_image_tokens""",
            "output_image_tokens": """gen_ai.usage.image.output_tokens
                gen_ai.usage.details.output_image_tokens""",
            "cache_image_read_tokens": "gen_ai.usage.image.cache_read.input_tokens",
            "input_video_tokens": "gen_ai.usage.video.input_tokens",
            "output_video_tokens": "gen_ai.usage.video.output_tokens",
            "cache_video_read_tokens": "gen_ai.usage.video.cache_read.input_tokens",
            "model": "gen_ai.response.model",
            "requested_model": "gen_ai.request.model",
            "provider": "gen_ai.provider.name gen_ai.system",
            "service_tier": "openai.response.service_tier gen_ai.openai.response.service_tier",
            "requested_tier": "openai.request.service_tier gen_ai.openai.request.service_tier",
            "request_id": "gen_ai.response.id",
            "response_id": "gen_ai.response.id",
            "error_type": "error.type",
            "operation": "gen_ai.operation.name",
            "event_name": "event.name",
            "user_id": "user.id enduser.id enduser.pseudo.id",
            "session_id": "session.id gen_ai.conversation.id",
        },
        providers={
            "google": "gcp gemini vertex_ai",
            "aws": "aws",
            "azure": "azure az",
            "mistral": "mistral_ai",
            "x-ai": "x_ai xai",
        },
    ),
    Emitter(
        "Anthropic SDK",
        "# Set a global tracer provider, or run:\n"
        "OTEL_EXPORTER_OTLP_PROTOCOL=http/protobuf opentelemetry-instrument python app.py",
        tried="anthropic 2.23.0",
        attributes={
            "cache_write_1h_tokens": "anthropic.usage.cache_creation.ephemeral_1h_input_tokens",
            "service_tier": "anthropic.response.service_tier",
        },
    ),
    Emitter(
        "OpenLLMetry",
        "from traceloop.sdk import Traceloop\n"
        'Traceloop.init(api_endpoint="http://gateway:4318")   # with keys, add api_key="KEY"',
        tried="traceloop-sdk 0.62.4",
        limits="A streamed call to Claude counts the stream's first output tokens twice. "
        "With Gemini's automatic tool calling, only the last turn is reported. "
        "The OpenAI Agents instrumentation has no usage for Chat Completions unless the "
        "OpenAI instrumentation is on too.",
        attributes={
            "cache_read_tokens": "gen_ai.usage.cache_read_input_tokens",
            "cache_write_tokens": "gen_ai.usage.cache_creation_input_tokens",
            "reasoning_tokens": "gen_ai.usage.reasoning_tokens",
            "total_tokens": "gen_ai.usage.total_tokens llm.usage.total_tokens",
            "operation": "llm.request.type",
            "step": "traceloop.span.kind",
            "user_id": "traceloop.association.properties.user_id llm.user",
            "session_id": """traceloop.association.properties.session_id
                traceloop.association.properties.thread_id""",
        },
        providers={"mistral": "mistralai", "": "langchain crewai"},
        input_excludes_cache=("opentelemetry.instrumentation.bedrock",),
        output_excludes_reasoning=(
            "opentelemetry.instrumentation.google_generativeai",
            "opentelemetry.instrumentation.vertexai",
        ),
    ),
    Emitter(
        "OpenLIT",
        "import openlit\nopenlit.init()",
        tried="openlit 1.45.0",
        limits="With Gemini's automatic tool calling, only the last turn is reported. "
        "Under LangChain, a call to Claude lacks its cache counts or its model. "
        "Its cost ignores the cache, so the gateway prices a cached call to a listed model itself.",
        attributes={
            "cost_usd": "gen_ai.usage.cost",
            "service_tier": "gen_ai.response.service_tier",
            "requested_tier": "gen_ai.request.service_tier",
            "user_id": "gen_ai.request.user",
        },
        cost_ignores_cache=("openlit",),
        providers={"": "langgraph"},
        input_excludes_cache=("openlit.instrumentation.anthropic",),
        output_excludes_reasoning=("openlit.instrumentation.google_ai_studio",),
    ),
    Emitter(
        "Vercel AI SDK",
        "// Start an OpenTelemetry tracer provider first. In versions 5 and 6:\n"
        "generateText({ model, prompt, experimental_telemetry: { isEnabled: true } })\n"
        "// In version 7, with registerTelemetry from ai and OpenTelemetry from @ai-sdk/otel:\n"
        "registerTelemetry(new OpenTelemetry())",
        tried="ai 5.0.299, 6.0.347 and 7.0.185",
        limits="Version 5 leaves out OpenAI's cached tokens unless the call is streamed, "
        "so such a call is priced too high.",
        attributes={
            "input_tokens": "ai.usage.inputTokens ai.usage.promptTokens ai.usage.tokens",
            "output_tokens": "ai.usage.outputTokens ai.usage.completionTokens",
            "cache_read_tokens": """ai.usage.cachedInputTokens
                ai.usage.inputTokenDetails.cacheReadTokens""",
            "cache_write_tokens": "ai.usage.inputTokenDetails.cacheWriteTokens",
            "reasoning_tokens": """ai.usage.reasoningTokens
                ai.usage.outputTokenDetails.reasoningTokens""",
            "total_tokens": "ai.usage.totalTokens",
            "usage_by_provider": "ai.response.providerMetadata",
            "tier_in_json": "ai.response.providerMetadata",
            "model": "ai.response.model",
            "requested_model": "ai.model.id",
            "provider": "ai.model.provider",
            "request_id": "ai.response.id",
            "response_id": "ai.response.id",
            "vercel_step": "ai.operationId",
            "user_id": "ai.telemetry.metadata.userId ai.settings.context.userId",
            "session_id": "ai.telemetry.metadata.sessionId ai.settings.context.sessionId",
            "thread_id": "ai.telemetry.metadata.threadId ai.settings.context.threadId",
        },
        providers={"google": "google vertex", "aws": "amazon-bedrock", "together": "togetherai"},
    ),
    Emitter(
        "OpenInference",
        "from openinference.instrumentation.langchain import LangChainInstrumentor\n"
        "LangChainInstrumentor().instrument(tracer_provider=provider)   # others are alike",
        tried="the instrumentations of OpenAI 0.1.81, Anthropic 3.1.0, Google GenAI 1.4.14, "
        "LangChain 0.1.90, LlamaIndex 4.6.1, LiteLLM 0.1.51, OpenAI Agents 2.6.0, CrewAI 1.1.21 "
        "and Google ADK 1.0.5",
        limits="Google ADK, and Gemini's automatic tool calling, report only the last turn. "
        "OpenAI Agents has no cache count for Chat Completions, and LlamaIndex has incomplete "
        "usage for Responses. CrewAI and DSPy need the provider's instrumentation too.",
        attributes={
            "input_tokens": "llm.token_count.prompt",
            "output_tokens": "llm.token_count.completion",
            "cache_read_tokens": "llm.token_count.prompt_details.cache_read",
            "cache_write_tokens": "llm.token_count.prompt_details.cache_write",
            "reasoning_tokens": "llm.token_count.completion_details.reasoning",
            "input_audio_tokens": "llm.token_count.prompt_details.audio",
            "output_audio_tokens": "llm.token_count.completion_details.audio",
            "total_tokens": "llm.token_count.total",
            "langchain_result": "output.value",
            "tier_in_json": "output.value",
            "requested_tier_in_json": "llm.invocation_parameters",
            "user_in_json": "metadata",
            "session_in_json": "metadata",
            "thread_in_json": "metadata",
            "cost_usd": "llm.cost.total",
            "model": "llm.model_name embedding.model_name",
            "requested_in_json": "llm.invocation_parameters",  # all that a failed call has
            "provider": "llm.provider llm.system",
            "response_body": "output.value",
            "span_kind": "openinference.span.kind",
        },
        providers={"google": "vertexai"},
    ),
    Emitter(
        "pydantic-ai",
        "from pydantic_ai import Agent\nAgent.instrument_all()   # with a global tracer provider",
        tried="pydantic-ai-slim 2.82.0",
        attributes={
            "cache_read_tokens": "gen_ai.usage.details.cache_read_tokens",
            "cache_write_tokens": "gen_ai.usage.details.cache_write_tokens",
            "reasoning_tokens": "gen_ai.usage.details.reasoning_tokens",
            "input_image_tokens": "gen_ai.usage.details.image_prompt_tokens",
            "output_image_tokens": "gen_ai.usage.details.image_candidates_tokens",
            "cache_image_read_tokens": "gen_ai.usage.details.image_cache_tokens",
            "input_video_tokens": "gen_ai.usage.details.video_prompt_tokens",
            "cache_video_read_tokens": "gen_ai.usage.details.video_cache_tokens",
            "cost_usd": "operation.cost",
            "agent_run": "pydantic_ai.all_messages all_messages_events",
        },
        providers={"google": "google-gla google-vertex google-cloud", "aws": "bedrock"},
    ),
    Emitter(
        "Logfire",
        "import logfire\nlogfire.configure(send_to_logfire=False)\n"
        "logfire.instrument_openai()   # or instrument_anthropic, instrument_openai_agents",
        tried="logfire 6.2.0",
        limits="A streamed call has no latency. A run of the Claude Agent SDK is one call.",
        attributes={"usage": "gen_ai.usage.raw", "step": "logfire.span_type"},
        usage_on_agent=("logfire.claude_agent_sdk",),
    ),
    Emitter(
        "LiteLLM",
        'import litellm\nlitellm.callbacks = ["otel"]',
        tried="litellm 1.113.5",
        limits="Version 2 of its OpenTelemetry integration sends no span for a synchronous call.",
        attributes={
            "cost_usd": "gen_ai.cost.total_cost litellm.cost.total",
            "usage": "metadata.usage_object",
            "user_id": """litellm.end_user.id
                metadata.user_api_key_end_user_id
                litellm.metadata.user_api_key_end_user_id
                metadata.user_api_key_user_id
                litellm.metadata.user_api_key_user_id""",
        },
        providers={
            "google": "vertex_ai_beta",
            "aws": "bedrock_converse",
            "azure": "azure_ai",
            "together": "together_ai",
            "fireworks": "fireworks_ai",
        },
        renames=("litellm", "openinference.instrumentation.litellm"),
    ),
    Emitter(
        "Langfuse",
        "LANGFUSE_BASE_URL=http://gateway:4318\nLANGFUSE_OTEL_TRACES_EXPORT_PATH=v1/traces\n"
        "LANGFUSE_PUBLIC_KEY=any\nLANGFUSE_SECRET_KEY=any\n"
        "# If the gateway has keys:\n"
        'Langfuse(additional_headers={"Authorization": "Bearer KEY"})\n'
        "# Or keep Langfuse, and pass it a provider that also exports to the gateway:\n"
        "Langfuse(tracer_provider=provider)",
        tried="langfuse 5.3.0",
        limits="It sends no response id.",
        attributes={
            "langfuse_usage": "langfuse.observation.usage_details",
            "tier_in_json": "langfuse.observation.usage_details",
            "langfuse_cost": "langfuse.observation.cost_details",
            "model": "langfuse.observation.model.name",
            "provider": "langfuse.observation.metadata.ls_provider",
            "operation": "langfuse.observation.type",
            "user_id": "langfuse.user.id",
            "session_id": "langfuse.session.id",
        },
        providers={"google": "google_genai google_vertexai", "aws": "amazon_bedrock"},
        span_providers={"OpenAI-generation": "openai", "OpenAI-embedding": "openai"},
    ),
    Emitter(
        "LangSmith",
        "LANGSMITH_TRACING=true\nLANGSMITH_OTEL_ENABLED=true\nLANGSMITH_OTEL_ONLY=true",
        tried="langsmith 0.18.0, with langchain 1.7.0",
        attributes={
            "langchain_usage": "langsmith.metadata.usage_metadata",
            "tier_in_json": "langsmith.metadata.usage_metadata",
            "span_kind": "langsmith.span.kind",
            "user_id": "langsmith.metadata.user_id",
            # Its langsmith.trace.session_id is a project, not a conversation.
            "session_id": "langsmith.metadata.session_id langsmith.metadata.thread_id",
            "thread_id": "langsmith.metadata.thread_id",
        },
    ),
    Emitter(
        "Mastra",
        "// Among the exporters of its Observability, with OtelExporter from @mastra/otel-exporter:\n"
        "new OtelExporter({ provider: { custom: {\n"
        '  endpoint: "http://gateway:4318/v1/traces", protocol: "http/protobuf" } } })',
        tried="@mastra/otel-exporter 1.5.1",
        attributes={
            "cache_write_1h_tokens": "gen_ai.usage.cache_creation.1h_input_tokens",
            "input_audio_tokens": "gen_ai.usage.audio_input_tokens",
            "output_audio_tokens": "gen_ai.usage.audio_output_tokens",
            "user_id": "mastra.metadata.userId mastra.metadata.resourceId",
            "session_id": "mastra.metadata.sessionId mastra.metadata.threadId",
            "thread_id": "mastra.metadata.threadId",
        },
    ),
    Emitter(
        "Google ADK",
        "from google.adk.telemetry.setup import maybe_set_otel_providers\n"
        "maybe_set_otel_providers()",
        tried="google-adk 2.17.1",
        limits="Its log events name no model, so export its traces too.",
        attributes={"session_id": "gcp.vertex.agent.session_id"},
    ),
    Emitter(
        "Microsoft Agent Framework",
        "# Also set OTEL_EXPORTER_OTLP_PROTOCOL=http/protobuf, since its default is gRPC.\n"
        "from agent_framework.observability import configure_otel_providers\n"
        "configure_otel_providers()",
        tried="agent-framework-core 1.26.0",
        limits="That version fails with opentelemetry-sdk 1.46.2, and works with 1.45.2.",
    ),
    Emitter(
        "Strands Agents",
        "from strands.telemetry import StrandsTelemetry\nStrandsTelemetry().setup_otlp_exporter()",
        tried="strands-agents 1.62.0, under `make emitters` only",
        limits="It gives its own name as the provider, so the model's maker is stored instead.",
        attributes={"cache_write_tokens": "gen_ai.usage.cache_write_input_tokens"},
        providers={"": "strands-agents"},
    ),
    Emitter(
        "Spring AI",
        "management.tracing.sampling.probability=1.0\n"
        "# In Spring Boot 4:\n"
        "management.opentelemetry.tracing.export.otlp.endpoint=http://gateway:4318/v1/traces\n"
        "# In Spring Boot 3:\n"
        "management.otlp.tracing.endpoint=http://gateway:4318/v1/traces",
        providers={"aws": "bedrock_converse", "azure": "azure-openai"},
    ),
    Emitter(
        "vLLM",
        "export OTEL_EXPORTER_OTLP_TRACES_INSECURE=true   # unless the gateway has TLS\n"
        "vllm serve MODEL --otlp-traces-endpoint grpc://gateway:4317",
        limits="Its spans may name no model. Such a call is unpriced unless its client reports it.",
        attributes={"completion_id": "gen_ai.request.id"},
    ),
    Emitter(
        "Envoy AI Gateway",
        "# In the Helm value extProc.extraEnvVars:\n"
        "OTEL_EXPORTER_OTLP_ENDPOINT=http://gateway:4317\nOTEL_EXPORTER_OTLP_PROTOCOL=grpc",
        attributes={"cache_write_tokens": "llm.token_count.prompt_details.cache_creation"},
    ),
    Emitter(
        "OpenRouter Broadcast",
        "# In its settings, enable Broadcast, and edit the destination OpenTelemetry Collector:\n"
        "Endpoint: https://gateway.example/v1/traces\n"
        'Headers: {"Authorization": "Bearer KEY"}',
        limits="OpenRouter connects from the internet, so the gateway needs a public address.",
        attributes={
            "cache_read_tokens": "gen_ai.usage.input_tokens.cached",
            "cache_write_tokens": "gen_ai.usage.input_tokens.cache_write",
            "reasoning_tokens": "gen_ai.usage.output_tokens.reasoning",
            "cost_usd": "gen_ai.usage.total_cost",
        },
    ),
    Emitter(
        "Claude Code",
        "CLAUDE_CODE_ENABLE_TELEMETRY=1\nOTEL_LOGS_EXPORTER=otlp\n"
        "OTEL_EXPORTER_OTLP_PROTOCOL=http/protobuf",
        log_events=LogEvents(
            "claude_code",
            "api_request",
            "api_error",
            "anthropic",
            {
                "model": "model",
                "cost_usd": "cost_usd",
                "latency_ms": "duration_ms",
                "input_tokens": "input_tokens",
                "output_tokens": "output_tokens",
                "cache_read_tokens": "cache_read_tokens",
                "cache_write_tokens": "cache_creation_tokens",
                "request_id": "request_id",
                "error_type": "status_code",
                "service_tier": "speed",
                "user_id": "user.account_uuid",
                "thread_id": "agent_id",
                "speaker": "query_source",
            },
            main_speakers=("repl_main_thread", "sdk"),
            id_prefix="claude-code",
        ),
        input_excludes_cache=("com.anthropic.claude_code",),
        repeats=("com.anthropic.claude_code",),
    ),
    Emitter(
        "Codex CLI",
        '# In ~/.codex/config.toml:\n[otel.exporter."otlp-http"]\n'
        'endpoint = "http://gateway:4318/v1/logs"\nprotocol = "binary"',
        tried="codex 0.177.3",
        limits="Its failed calls are not read. It names no provider, so OpenAI is assumed.",
        log_events=LogEvents(
            "codex",
            "sse_event",
            None,
            "openai",
            {
                "model": "model",
                "input_tokens": "input_token_count",
                "output_tokens": "output_token_count",
                "cache_read_tokens": "cached_token_count",
                "reasoning_tokens": "reasoning_token_count",
                "cache_write_tokens": "cache_write_token_count",
                "service_tier": "service_tier",
                "time_to_first_token_ms": "ttft_ms",
                "event_kind": "event.kind",
                "only_timing": "duration_ms",
                "user_id": "user.account_id",
                "session_id": "conversation.id",
            },
            call_kind="response.completed",
        ),
    ),
    Emitter(
        "Gemini CLI",
        "GEMINI_TELEMETRY_ENABLED=true\nGEMINI_TELEMETRY_OTLP_ENDPOINT=http://gateway:4317",
        tried="gemini-cli 0.72.0, under `make emitters` only",
        log_events=LogEvents(
            "gemini_cli",
            "api_response",
            "api_error",
            "google",
            {
                "model": "model",
                "latency_ms": "duration_ms",
                "input_tokens": "input_token_count",
                "output_tokens": "output_token_count",
                "cache_read_tokens": "cached_content_token_count",
                "reasoning_tokens": "thoughts_token_count",
                "tool_input_tokens": "tool_token_count",
                "error_type": "error.type error_type status_code",
                "platform": "auth_type",
                "user_id": "user.email",
                "speaker": "role",
            },
            main_speakers=("main",),
        ),
        output_excludes_reasoning=("gemini-cli",),
        repeats=("gemini-cli",),
    ),
    Emitter(
        "opencode",
        '// In opencode.json:\n{"experimental": {"openTelemetry": true}}',
        tried="opencode 1.19.5, under `make emitters` only",
        limits="`opencode run` exits without sending the spans that still wait for their batch.",
        session_is_thread=("opencode",),
    ),
)
