// Made by `make generate` from gateway/events/fields.py and gateway/reports/cache_*.py.

/** The field of a call that each grouping reads. The first is the chart's default. */
export const FIELDS = {
  model: "model",
  cache_miss: "cache_miss",
  cost_source: "cost_source",
  feature: "feature_id",
  golem: "golem_id",
  provider: "provider",
  purpose: "purpose",
  service_tier: "service_tier",
  session: "session_id",
  source: "source",
  strategy: "strategy_id",
  subsystem: "subsystem",
  tenant: "tenant_id",
  thread: "thread_id",
  tier: "tier",
  user: "user_id",
};

/** The groupings that say whose a call was. */
export const OWNERS = ["tenant", "golem", "strategy", "subsystem", "feature", "user", "session", "thread"];

/** The groupings that the cache report has unless it is asked for others. */
export const CACHE_OWNERS = ["golem", "session", "model", "user", "feature", "tenant"];

/** What each cause of a cache miss means. */
export const CAUSES = {
  expired: "The pause since the call before outlasted the cache.",
  model_changed: "The conversation moved to another model, which has a cache of its own.",
  tools_changed: "The list of tools changed, and everything after it was lost.",
  system_changed: "The system prompt changed, and everything after it was lost.",
  history_changed: "An earlier message was edited, moved or removed.",
  settings_changed: "A setting that the cache depends on changed, such as thinking, effort or tool choice.",
  prefix_changed: "Something early in the prompt changed, and token counts alone cannot say what.",
  not_cached: "The same prefix was sent again and again, and nobody asked the provider to cache it.",
  breakpoint: "The prefix was the same, but its breakpoint moved or lay beyond the provider's look-back.",
  parallel: "The call began before the one that wrote its prefix had answered.",
  provider: "The prefix was the same and within its lifetime, and the provider did not read it.",
  compacted: "The history was shortened on purpose, which is not waste.",
  unknown: "Tokens were lost, and the evidence gives no cause.",
};
