"""The event classes. `make generate` writes this file from the proto, so change that instead."""

from collections.abc import Mapping, Sequence
from typing import Annotated

import msgspec

# Decoders enforce this width. The pipeline enforces each field's range, once for every source.
Int64 = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]


class GolemEvent(msgspec.Struct, kw_only=True, frozen=True, omit_defaults=True, tag=True, gc=False):
    """The envelope that every event has, with one payload. Absent differs from zero.

    Attributes:
        event_id: An event counts once for each (tenant_id, event_id). Without an id, one is derived
            from golem_id, sequence and timestamp if all three are set. Otherwise a retry counts
            again.
        timestamp: Unix milliseconds, or seconds if below 1e11. Absent or 0 means now. Any past is
            accepted; over a day ahead is rejected.
        tenant_id: Who pays. Absent means "default".
        golem_id: The runtime that reports.
        tick: The runtime's heartbeat number.
        sequence: Rises by one with each event of a golem, so that lost events show. After a
            restart, either go on or begin again from the number that you first began with.
        request_id: Shared by the events of one call.
        strategy_id: The strategy that the spend belongs to.
        subsystem: The part of the runtime that made the call.
        feature_id: The product feature that the spend belongs to.
        traceparent: The W3C trace context under which the call ran.
        import_id: Shared by the events of one import, which an admin can void by it. `send` sets
            it.
        user_id: The end user that the spend belongs to. An e-mail address is stored only as a keyed
            hash.
        session_id: The conversation that the spend belongs to. An e-mail address is hashed as in
            user_id.
        thread_id: One line of calls that extend one prompt, such as a main agent or a sub-agent,
            within its session.
        tags: The sender's own dimensions, such as team or environment: up to 16, with names of up
            to 64 bytes and values of up to 256. A tag past a limit is left out, and the event still
            counts.
    """

    event_id: str | None = None
    timestamp: Int64 | None = None
    tenant_id: str | None = None
    golem_id: str | None = None
    tick: Int64 | None = None
    sequence: Int64 | None = None
    request_id: str | None = None
    strategy_id: str | None = None
    subsystem: str | None = None
    feature_id: str | None = None
    traceparent: str | None = None
    import_id: str | None = None
    user_id: str | None = None
    session_id: str | None = None
    thread_id: str | None = None
    tags: Mapping[str, str] | None = None


class InferenceStart(GolemEvent, kw_only=True, frozen=True):
    """A call began. It is in flight until an InferenceEnd, InferenceError or CacheHit follows.

    Attributes:
        model: The model asked for.
        tier: "T0" to "T3".
        estimated_input_tokens: The sender's guess at the size of the prompt.
        pipeline_profile: "minimal", "fast", "standard" or "full", in any letter case.
    """

    model: str | None = None
    tier: str | None = None
    estimated_input_tokens: Int64 | None = None
    pipeline_profile: str | None = None


class InferenceToken(GolemEvent, kw_only=True, frozen=True):
    """Progress of a streamed call. Passed to subscribers only: never stored, charged or
    deduplicated.

    Attributes:
        model: The model that answers.
        tier: "T0" to "T3".
        token_count: Output tokens so far.
    """

    model: str | None = None
    tier: str | None = None
    token_count: Int64 | None = None


class InferenceEnd(GolemEvent, kw_only=True, frozen=True):
    """A call finished. This is the event that is charged.

    Attributes:
        model: The model that answered.
        tier: "T0" to "T3".
        input_tokens: All input, cache reads and writes included (but see input_excludes_cache).
        output_tokens: All output, reasoning included.
        cache_read_tokens: Input read from the provider's prefix cache. Send 0 for a miss: absent
            means unknown.
        cost_usd: Paid to the provider. Zero means free. Left out, the gateway prices the tokens.
        latency_ms: The whole call, provider included.
        provider: Who served the call, such as "anthropic".
        purpose: What the call was for.
        cache_write_tokens: Input written to the prefix cache, the one-hour writes included.
        cache_write_1h_tokens: The part of cache_write_tokens that is kept for an hour.
        reasoning_tokens: The part of output_tokens spent on reasoning.
        input_excludes_cache: input_tokens leaves out cache reads and writes, as Anthropic's does.
            The gateway adds them.
        estimated: The token counts are a guess.
        time_to_first_token_ms: The wait for the first streamed token.
        spread_usd: The operator's margin. Absent means cost times the tenant's configured
            percentage.
        naive_cost_usd: What the call would have cost with no optimisation. Absent means cost plus
            all savings.
        tokens_saved_by_routing: Tokens avoided by routing.
        tokens_saved_by_compression: Tokens avoided by history compression.
        tokens_saved_by_tool_pruning: Tokens avoided by tool pruning.
        savings_prefix_cache_usd: What cache reads saved, less the premium on cache writes. The one
            amount that may be negative.
        savings_tool_pruning_usd: What tool pruning saved.
        savings_history_compression_usd: What history compression saved.
        batch_savings_usd: What a provider's batch API saved.
        diem_credits: DIEM credits consumed.
        service_tier: The provider's price class, such as "batch", "flex" or "priority". Absent
            means standard.
        response_id: The provider's id for its response. With it, other reports of the same call are
            merged with this one.
        reported_by: What saw the call. The gateway sets it for OTLP, to "span:" or "log:" and the
            instrumentation scope.
        parent_span_id: For a call that was reported as a span, that span's parent, in hexadecimal.
        pipeline_profile: "minimal", "fast", "standard" or "full", in any letter case.
        l1_ms: Time in prompt cache alignment. For each layer, absent means that it did not run.
        l2_ms: Time in the semantic cache.
        l3_ms: Time in the hash cache.
        l4_ms: Time in tool pruning.
        l5_ms: Time in history compression.
        l6_ms: Time in KV-cache routing.
        l7_ms: Time in PII masking.
        l8_ms: Time in injection detection.
        pipeline_ms: Wall time in the pipeline, without the provider call and L5. Layers overlap: it
            is not their sum.
        region: Where the call was served, if that has a price of its own, such as "us" for data
            residency.
        unpriced_usage: The names of further counts in the response that look chargeable. They make
            the price partial.
        input_audio_tokens: The part of input_tokens that is audio, cached audio included.
        output_audio_tokens: The part of output_tokens that is audio.
        cache_audio_read_tokens: The part of cache_read_tokens that is audio.
        input_image_tokens: The part of input_tokens that is images, cached ones included.
        output_image_tokens: The part of output_tokens that is images.
        cache_image_read_tokens: The part of cache_read_tokens that is images.
        input_video_tokens: The part of input_tokens that is video, cached video included.
        output_video_tokens: The part of output_tokens that is video.
        cache_video_read_tokens: The part of cache_read_tokens that is video.
        output_citation_tokens: The part of output_tokens that is citations.
        web_searches: Web searches or grounding queries that the provider ran.
        social_searches: Searches of a social network that the provider ran.
        storage_searches: Searches of stored files that the provider ran.
        rerank_searches: Search units of a reranking call.
        code_executions: Runs of the provider's code tool.
        generated_images: Images that are charged by the piece, not as tokens.
        input_characters: Input that is charged by the character, as for speech.
        input_text_messages: Text messages that are charged by the piece.
        input_document_pages: Pages of documents that were read, annotated ones included.
        input_annotated_document_pages: The part of input_document_pages that was annotated.
        input_pixels: Input that is charged by the pixel.
        input_audio_seconds: Audio input that is charged by its length.
        output_audio_seconds: Audio output that is charged by its length.
        request_count: Set if the event is a total of many calls, such as a day's: how many, or 0 if
            that is not known.
        tools_hash: A hash of the request's tools. Any text will do that is equal whenever they are.
        system_hash: A hash of the system prompt.
        settings_hash: A hash of the settings that the cache depends on, such as the tool choice and
            reasoning effort.
        message_hashes: A hash of each message, in order, without its cache markers. They are
            compared and never stored. If there are over 10,000, the call is diagnosed without them.
        provider_cache_miss: The provider's own reason for a cache miss, as it gave it, such as
            "system_changed".
        cache_breakpoints: The blocks that the request asks to have cached, such as "3,41". Tools,
            system blocks and the messages' blocks are numbered together, from 1.
        preamble_share: The share of the prompt that the tools and the system prompt make up, from 0
            to 1.
        error_message: Why the call failed after it had used tokens, if it did. As in
            InferenceError.
    """

    model: str | None = None
    tier: str | None = None
    input_tokens: Int64 | None = None
    output_tokens: Int64 | None = None
    cache_read_tokens: Int64 | None = None
    cost_usd: float | None = None
    latency_ms: float | None = None
    provider: str | None = None
    purpose: str | None = None
    cache_write_tokens: Int64 | None = None
    cache_write_1h_tokens: Int64 | None = None
    reasoning_tokens: Int64 | None = None
    input_excludes_cache: bool | None = None
    estimated: bool | None = None
    time_to_first_token_ms: float | None = None
    spread_usd: float | None = None
    naive_cost_usd: float | None = None
    tokens_saved_by_routing: Int64 | None = None
    tokens_saved_by_compression: Int64 | None = None
    tokens_saved_by_tool_pruning: Int64 | None = None
    savings_prefix_cache_usd: float | None = None
    savings_tool_pruning_usd: float | None = None
    savings_history_compression_usd: float | None = None
    batch_savings_usd: float | None = None
    diem_credits: float | None = None
    service_tier: str | None = None
    response_id: str | None = None
    reported_by: str | None = None
    parent_span_id: str | None = None
    pipeline_profile: str | None = None
    l1_ms: float | None = None
    l2_ms: float | None = None
    l3_ms: float | None = None
    l4_ms: float | None = None
    l5_ms: float | None = None
    l6_ms: float | None = None
    l7_ms: float | None = None
    l8_ms: float | None = None
    pipeline_ms: float | None = None
    region: str | None = None
    unpriced_usage: str | None = None
    input_audio_tokens: Int64 | None = None
    output_audio_tokens: Int64 | None = None
    cache_audio_read_tokens: Int64 | None = None
    input_image_tokens: Int64 | None = None
    output_image_tokens: Int64 | None = None
    cache_image_read_tokens: Int64 | None = None
    input_video_tokens: Int64 | None = None
    output_video_tokens: Int64 | None = None
    cache_video_read_tokens: Int64 | None = None
    output_citation_tokens: Int64 | None = None
    web_searches: Int64 | None = None
    social_searches: Int64 | None = None
    storage_searches: Int64 | None = None
    rerank_searches: Int64 | None = None
    code_executions: Int64 | None = None
    generated_images: Int64 | None = None
    input_characters: Int64 | None = None
    input_text_messages: Int64 | None = None
    input_document_pages: Int64 | None = None
    input_annotated_document_pages: Int64 | None = None
    input_pixels: Int64 | None = None
    input_audio_seconds: float | None = None
    output_audio_seconds: float | None = None
    request_count: Int64 | None = None
    tools_hash: str | None = None
    system_hash: str | None = None
    settings_hash: str | None = None
    message_hashes: Sequence[str] | None = None
    provider_cache_miss: str | None = None
    cache_breakpoints: str | None = None
    preamble_share: float | None = None
    error_message: str | None = None


class CacheHit(GolemEvent, kw_only=True, frozen=True):
    """A cache answered. The call was avoided, so no InferenceEnd follows.

    Attributes:
        cache_layer: "L2_semantic" or "L3_hash".
        similarity: How close the cached request was, from 0 to 1.
        savings_usd: What the avoided call would have cost.
        model: The model that would have been called.
        stale: The entry was past its lifetime.
        pipeline_profile: "minimal", "fast", "standard" or "full", in any letter case.
        l1_ms: Time in prompt cache alignment. For each layer, absent means that it did not run.
        l2_ms: Time in the semantic cache.
        l3_ms: Time in the hash cache.
        l4_ms: Time in tool pruning.
        l5_ms: Time in history compression.
        l6_ms: Time in KV-cache routing.
        l7_ms: Time in PII masking.
        l8_ms: Time in injection detection.
        pipeline_ms: Wall time in the pipeline, without the provider call and L5. Layers overlap: it
            is not their sum.
    """

    cache_layer: str | None = None
    similarity: float | None = None
    savings_usd: float | None = None
    model: str | None = None
    stale: bool | None = None
    pipeline_profile: str | None = None
    l1_ms: float | None = None
    l2_ms: float | None = None
    l3_ms: float | None = None
    l4_ms: float | None = None
    l5_ms: float | None = None
    l6_ms: float | None = None
    l7_ms: float | None = None
    l8_ms: float | None = None
    pipeline_ms: float | None = None


class ProviderFallback(GolemEvent, kw_only=True, frozen=True):
    """A provider failed, and the call went to another.

    Attributes:
        failed_provider: The provider that failed.
        fallback_provider: The provider tried next.
        error: Why. The gateway removes what looks like a key and keeps the first 200 characters.
    """

    failed_provider: str | None = None
    fallback_provider: str | None = None
    error: str | None = None


class InferenceError(GolemEvent, kw_only=True, frozen=True):
    """A call failed for good.

    Attributes:
        model: The model asked for.
        provider: The provider that failed.
        error_type: A short category, such as "timeout" or "429". Not a message.
        latency_ms: The time until the failure.
        reported_by: As in InferenceEnd.
        parent_span_id: As in InferenceEnd.
        error_message: Why. The gateway removes what looks like a key and keeps the first 200
            characters.
    """

    model: str | None = None
    provider: str | None = None
    error_type: str | None = None
    latency_ms: float | None = None
    reported_by: str | None = None
    parent_span_id: str | None = None
    error_message: str | None = None


class CacheStats(GolemEvent, kw_only=True, frozen=True):
    """How full one cache of one golem is. Send it at least every five minutes, or it expires.

    Attributes:
        cache_layer: "L2_semantic" or "L3_hash".
        entries: Entries held.
        max_entries: Entries that fit.
    """

    cache_layer: str | None = None
    entries: Int64 | None = None
    max_entries: Int64 | None = None


class CacheInvalidation(GolemEvent, kw_only=True, frozen=True):
    """Cache entries were dropped before their time.

    Attributes:
        cache_layer: "L2_semantic" or "L3_hash".
        reason: A short category, such as "regime_change".
        count: How many. Absent means 1.
    """

    cache_layer: str | None = None
    reason: str | None = None
    count: Int64 | None = None


class CompactionTriggered(GolemEvent, kw_only=True, frozen=True):
    """A runtime shortened its context.

    Attributes:
        tokens_before: The size before.
        tokens_after: The size after.
        strategy: "compact" or "handoff".
    """

    tokens_before: Int64 | None = None
    tokens_after: Int64 | None = None
    strategy: str | None = None


class OtherEvent(GolemEvent, kw_only=True, frozen=True):
    """Stands for an event that the gateway has no use for. It is counted as ignored, and its
    sequence number is not taken for a gap.
    """


class GolemStopped(GolemEvent, kw_only=True, frozen=True):
    """The runtime is ending on purpose, so its silence is no incident. Send it last.

    Attributes:
        reason: Why, such as "deploy" or "done".
    """

    reason: str | None = None
