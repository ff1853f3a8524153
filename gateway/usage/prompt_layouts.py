"""The table of providers' requests: where each keeps the parts that its cache depends on.

A part is named by its paths, with dots, separated by spaces.
"""

import re
from typing import NamedTuple


class PromptLayout(NamedTuple):
    """One API's form of request."""

    route: str
    """A pattern for the end of the request's path."""
    tools: str
    system: str
    messages: str
    settings: str
    """Only those that the provider's cache depends on."""
    held_history: str = ""
    """The members of which any one shows that the provider holds the start of the prompt."""
    system_roles: tuple[str, ...] = ()
    """The roles of the leading messages that are a part of the system prompt."""
    content: str = "content"
    """The member of a message that holds its blocks."""


_ANTHROPIC = PromptLayout(
    r"/messages|:(stream)?rawpredict",
    tools="tools",
    system="system",
    messages="messages",
    settings="tool_choice thinking output_config.effort output_config.format output_format speed",
    held_history="thread.previous_message_id",
)
_CHAT = PromptLayout(
    r"/chat/completions",
    tools="tools functions",
    system="",
    messages="messages",
    settings="""tool_choice function_call parallel_tool_calls reasoning_effort reasoning thinking
        response_format verbosity prompt_cache_key service_tier web_search_options""",
    system_roles=("system", "developer"),
)
_CONVERSE = PromptLayout(
    r"/converse(-stream)?",
    tools="toolConfig.tools",
    system="system promptVariables",
    messages="messages",
    settings="""toolConfig.toolChoice outputConfig performanceConfig.latency
        additionalModelRequestFields.thinking additionalModelRequestFields.reasoning_config
        additionalModelRequestFields.output_config.effort""",
)
_GEMINI_SETTINGS = """toolConfig generationConfig.thinkingConfig generationConfig.responseSchema
    generationConfig.responseJsonSchema generationConfig.mediaResolution"""


def _in_both_cases(paths: str) -> str:
    """Return the paths in camel case and in snake case, since Gemini takes either."""
    return paths + " " + re.sub("([A-Z])", r"_\1", paths).lower()


LAYOUTS = (
    _ANTHROPIC,
    _CHAT,
    PromptLayout(
        r"/responses",
        tools="tools",
        system="prompt instructions",
        messages="input",
        settings="""tool_choice parallel_tool_calls reasoning.effort text.format text.verbosity
            prompt_cache_key service_tier""",
        held_history="previous_response_id conversation",
        system_roles=_CHAT.system_roles,
    ),
    PromptLayout(
        r":(stream)?generatecontent",
        tools="tools",
        system=_in_both_cases("systemInstruction.parts"),
        messages="contents",
        settings=_in_both_cases(_GEMINI_SETTINGS),
        held_history=_in_both_cases("cachedContent"),
        content="parts",
    ),
    _CONVERSE,
    # Bedrock's InvokeModel takes the model's own form, which is one of these three.
    PromptLayout(
        r"/invoke(-with-response-stream)?",
        tools=f"tools {_CONVERSE.tools}",
        system="system",
        messages="messages",
        settings=f"{_ANTHROPIC.settings} {_CHAT.settings} {_CONVERSE.settings}",
        system_roles=_CHAT.system_roles,
    ),
)
_ROUTES = [(re.compile(f"({layout.route})/*$", re.IGNORECASE), layout) for layout in LAYOUTS]


def layout_of(path: str) -> PromptLayout | None:
    """Return the form of the requests to a path, or None if they have no prompt to cache."""
    return next((layout for route, layout in _ROUTES if route.search(path)), None)
