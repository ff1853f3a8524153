// Made by `make generate` from gateway/events/fields.py.

/** The field of a call that each grouping reads. The first is the chart's default. */
export const FIELDS = {
  model: "model",
  cache_miss: "cache_miss",
  cost_source: "cost_source",
  feature: "feature_id",
  golem: "golem_id",
  provider: "provider",
  purpose: "purpose",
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
