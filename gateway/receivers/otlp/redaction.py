"""Removal of prompts, completions, e-mail addresses and credentials from forwarded OTLP."""

import re
from itertools import chain
from typing import Any

from google.protobuf.message import Message

from gateway.pipeline.pseudonyms import holds_address
from gateway.receivers.otlp.wire import LOGS, METRICS, TRACES, Signal

_CONTENT = re.compile(
    r"""gen_ai\.(prompt|completion|content|input\.messages|output\.messages|system_instructions
        |tool\.call\.(arguments|result)|tool\.(input|output)|retrieval\.)
    |llm\.(input_messages|output_messages|prompt|choices|function_call|\w+\.(messages|choices))
    |(input|output)\.value|(embedding\.embeddings|retrieval\.documents|reranker)\.
    |ai\.(prompt|values?$|embeddings?$|response\.(text|toolCalls|object|reasoning)|toolCall\.(args|result))
    |traceloop\.entity\.(input|output)|pydantic_ai\.all_messages
    |langfuse\.(observation|trace)\.(input|output)$|(request|response)_text$
    |(events|all_messages_events|final_result|request_data|response_data|tool_arguments|tool_response
        |prompt|user_prompt|response|tool_input|tool_parameters|body|user\.email)$
    |http\.request\.header\.(authorization|[\w-]*api[-_]key)""",
    re.VERBOSE,
)
# These name a user or a session, or are JSON that may. They are dropped if they hold an address.
_PERSONAL = re.compile(
    r"user(?![-_]agent)|session|conversation|thread|email"
    r"|(metadata|invocation_parameters|resourceId|agent_id)$",
    re.IGNORECASE,
)
_CONTENT_EVENTS = ("gen_ai.", "tool.output")


def redact(signal: Signal, request: Message) -> None:
    """Remove from the request, in place, the attributes and log bodies known to be private."""
    for resource, scopes in signal.resources(request):
        _drop_content(resource)
        for item in chain.from_iterable(items for _, items in scopes):
            if signal is TRACES:
                _drop_content(item)
                for event in item.events:
                    _drop_content(event, everything=event.name.startswith(_CONTENT_EVENTS))
            elif signal is LOGS:
                names = [a.value.string_value for a in item.attributes if a.key == "event.name"]
                if any(name.startswith(_CONTENT_EVENTS) for name in (item.event_name, *names)):
                    item.ClearField("body")
                _drop_content(item)
            elif signal is METRICS and (kind := item.WhichOneof("data")):
                for point in getattr(item, kind).data_points:
                    _drop_content(point)


def _drop_content(holder: Any, *, everything: bool = False) -> None:  # noqa: ANN401
    attributes = holder.attributes
    for index in reversed(range(len(attributes))):
        key = attributes[index].key
        is_address = _PERSONAL.search(key) and holds_address(attributes[index].value.string_value)
        if everything or is_address or _CONTENT.match(key):
            del attributes[index]
