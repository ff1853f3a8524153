# Works on Prometheus 2.42 and later. Rules sum over the replicas of a job, so that a quiet replica
# cannot page by itself. A gauge is read over two minutes, since it has no value while a gateway restarts.
# docs/runbooks.md has a section for each alert.
groups:
  - name: bardo-cache
    rules:
      # Each replica's gauge, weighted by its traffic.
      - record: instance:bardo_golem_events:rate5m
        expr: |
          sum by (job, instance) (
            rate(bardo_gateway_events_total{source=~"grpc|http", outcome="accepted"}[5m])) > 0
      - record: instance:bardo_input_tokens:rate5m
        expr: sum by (job, instance) (rate(bardo_inference_tokens_total{direction="input"}[5m])) > 0
      - record: job:bardo_cache_hit_rate:weighted
        expr: |
          sum by (job) (bardo_cache_hit_rate * on (job, instance) instance:bardo_golem_events:rate5m)
            / sum by (job) (instance:bardo_golem_events:rate5m and on (job, instance) bardo_cache_hit_rate)
          or avg by (job) (bardo_cache_hit_rate)
      - record: job:bardo_prefix_cache_hit_rate:weighted
        expr: |
          sum by (job) (bardo_prefix_cache_hit_rate * on (job, instance) instance:bardo_input_tokens:rate5m)
            / sum by (job) (instance:bardo_input_tokens:rate5m and on (job, instance) bardo_prefix_cache_hit_rate)
          or avg by (job) (bardo_prefix_cache_hit_rate)
      - record: job_sender:bardo_prefix_cache_tokens:increase5m
        expr: sum by (job, sender) (increase(bardo_prefix_cache_tokens_total[5m])) > 0
      - record: job_sender:bardo_prefix_cache_hits:ratio5m
        expr: |
          sum by (job, sender) (increase(bardo_prefix_cache_tokens_total{result="hit"}[5m]))
            / job_sender:bardo_prefix_cache_tokens:increase5m
      # Present while other senders have read half of the last hour's many tokens from the cache. They
      # must have been sending for a while, so that one good burst after a quiet night sets no standard.
      - record: job_sender:bardo_prefix_cache_hits:healthy_ratio1h
        expr: |
          sum by (job, sender) (increase(bardo_prefix_cache_tokens_total{sender="other", result="hit"}[1h]))
            / (sum by (job, sender) (increase(bardo_prefix_cache_tokens_total{sender="other"}[1h])) >= 100000)
            >= 0.50
          and job_sender:bardo_prefix_cache_tokens:increase5m offset 15m
      - record: job:bardo_cache_invalidations:rate5m
        expr: sum by (job) (rate(bardo_cache_invalidations_total[5m]))

      - alert: BardoCacheHitRateLow
        expr: last_over_time(job:bardo_cache_hit_rate:weighted[2m]) < 0.30
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: >-
            The cache hit rate is {{ $value | humanizePercentage }}, below 30%.
          runbook: docs/runbooks.md#bardocachehitratelow
          runbook_url: http://localhost:4318/runbooks#bardocachehitratelow

      # Golems align their prompts, so they are held to 50%. Other senders may never use the cache, so
      # they page only when a healthy rate has halved, and not on a trickle, which finds caches cold.
      # Where no counter says who is sending, the gauge is taken to be a Golem's.
      - alert: BardoPrefixCacheHitRateLow
        expr: |
          min by (job) (
            job_sender:bardo_prefix_cache_hits:ratio5m{sender="golem"}
            or (job_sender:bardo_prefix_cache_hits:ratio5m
                < avg_over_time(job_sender:bardo_prefix_cache_hits:healthy_ratio1h[6h]) / 2
              and job_sender:bardo_prefix_cache_tokens:increase5m >= 20000)
            or (last_over_time(job:bardo_prefix_cache_hit_rate:weighted[2m])
              unless on (job) last_over_time(job_sender:bardo_prefix_cache_tokens:increase5m[10m]))
          ) < 0.50
        for: 15m
        labels:
          severity: critical
        annotations:
          summary: >-
            The prefix cache hit rate is {{ $value | humanizePercentage }}, below 50%: prompt
            assembly has probably broken cache alignment.
          runbook: docs/runbooks.md#bardoprefixcachehitratelow
          runbook_url: http://localhost:4318/runbooks#bardoprefixcachehitratelow

      - alert: BardoCacheNearlyFull
        expr: |
          max by (job, tenant, golem_id, cache_layer) (
            last_over_time(bardo_cache_entries[2m]) / (last_over_time(bardo_cache_max_entries[2m]) > 0)) > 0.95
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            The {{ $labels.cache_layer }} cache of {{ $labels.golem_id }} is
            {{ $value | humanizePercentage }} full.
          runbook: docs/runbooks.md#bardocachenearlyfull
          runbook_url: http://localhost:4318/runbooks#bardocachenearlyfull

      # The second half catches a series whose zero sample never reached Prometheus. It waits until
      # these rules have run, and the job has answered, for a while: what a first scrape finds is old.
      - alert: BardoCacheStaleServed
        expr: |
          sum by (job, cache_layer) (
            increase(bardo_cache_stale_served_total[10m]) > 0
            or (bardo_cache_stale_served_total > 0
              unless last_over_time(bardo_cache_stale_served_total[1h] offset 10m)
              unless on (job) (up unless on (job) up offset 10m == 1)
              and on () bardo:minimum_requests:count5m offset 15m))
        labels:
          severity: warning
        annotations:
          summary: >-
            The {{ $labels.cache_layer }} cache served {{ $value | printf "%.0f" }} stale entries.
          runbook: docs/runbooks.md#bardocachestaleserved
          runbook_url: http://localhost:4318/runbooks#bardocachestaleserved

      # Over 100 in five minutes, over five times the hour before, and with a baseline to go by.
      - alert: BardoCacheInvalidationSpike
        expr: |
          job:bardo_cache_invalidations:rate5m > 1 / 3
          and job:bardo_cache_invalidations:rate5m
            > 5 * avg_over_time(job:bardo_cache_invalidations:rate5m[1h] offset 10m)
          and job:bardo_cache_invalidations:rate5m offset 15m
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $value | printf "%.1f" }} cache entries a second are being invalidated, over five
            times the usual rate.
          runbook: docs/runbooks.md#bardocacheinvalidationspike
          runbook_url: http://localhost:4318/runbooks#bardocacheinvalidationspike

  # These name a culprit. Each Golem is judged against its own last hour on the same model, and what
  # is over that is added up by Golem, tenant, model and version. docs/runbooks.md explains the steps.
  - name: bardo-culprits
    interval: 1m
    rules:
      # A line is one Golem on one model and version.
      - record: line:bardo_golem:rate5m
        expr: sum by (job, tenant, golem_id, model, version) (rate(bardo_golem_spend_usd_total[5m]))
        labels: {signal: spend}
      - record: line:bardo_golem:rate5m
        expr: sum by (job, tenant, golem_id, model, version) (rate(bardo_golem_input_tokens_total[5m]))
        labels: {signal: input}
      - record: line:bardo_golem:rate5m
        expr: sum by (job, tenant, golem_id, model, version) (rate(bardo_golem_cache_read_tokens_total[5m]))
        labels: {signal: read}
      - record: line:bardo_golem:rate5m
        expr: sum by (job, tenant, golem_id, model, version) (rate(bardo_golem_cache_waste_usd_total[5m]))
        labels: {signal: waste}
      - record: line:bardo_golem:rate5m
        expr: sum by (job, tenant, golem_id, model, version) (rate(bardo_golem_requests_total{status!="cache_hit"}[5m]))
        labels: {signal: calls}
      - record: line:bardo_golem:rate5m
        expr: sum by (job, tenant, golem_id, model, version) (rate(bardo_golem_requests_total{status="error"}[5m]))
        labels: {signal: errors}

      # Each kind of trouble is a part of a whole.
      - record: line:bardo_whole:rate5m
        expr: sum without (signal) (line:bardo_golem:rate5m{signal="spend"} > 0)
        labels: {kind: waste}
      - record: line:bardo_part:rate5m
        expr: sum without (signal) (line:bardo_golem:rate5m{signal="waste"})
        labels: {kind: waste}
      - record: line:bardo_whole:rate5m
        expr: sum without (signal) (line:bardo_golem:rate5m{signal="input"} > 0)
        labels: {kind: unread}
      - record: line:bardo_part:rate5m
        expr: line:bardo_golem:rate5m{signal="input"} - ignoring (signal) line:bardo_golem:rate5m{signal="read"}
        labels: {kind: unread}
      - record: line:bardo_whole:rate5m
        expr: sum without (signal) (line:bardo_golem:rate5m{signal="calls"} > 0)
        labels: {kind: errors}
      - record: line:bardo_part:rate5m
        expr: sum without (signal) (line:bardo_golem:rate5m{signal="errors"})
        labels: {kind: errors}
      - record: line:bardo_whole:rate5m
        expr: sum without (signal) (line:bardo_golem:rate5m{signal="input"} > 0)
        labels: {kind: price}
      - record: line:bardo_part:rate5m
        expr: sum without (signal) (line:bardo_golem:rate5m{signal="spend"})
        labels: {kind: price}

      # The usual share leaves out a line while it is part of an incident, and is then held, so that an
      # incident never becomes the standard. A Golem with no past is held to its job's waste and errors.
      - record: golem_model:bardo_calm_whole:rate5m
        expr: |
          sum by (kind, job, tenant, golem_id, model) (line:bardo_whole:rate5m)
          unless on (job, tenant, golem_id, model) (
            line:bardo_excess:rate5m{kind!="price"} > 0.1 * line:bardo_whole:rate5m
            and on (job, kind) scope:bardo_culprit:score)
      - record: golem_model:bardo_calm_part:rate5m
        expr: |
          sum by (kind, job, tenant, golem_id, model) (line:bardo_part:rate5m)
            and golem_model:bardo_calm_whole:rate5m
          or 0 * golem_model:bardo_calm_whole:rate5m
      - record: golem_model:bardo_usual:ratio
        expr: |
          (last_over_time(golem_model:bardo_usual:ratio[10m]) unless golem_model:bardo_calm_whole:rate5m)
            and on (kind, job, tenant, golem_id, model) line:bardo_whole:rate5m
          or sum_over_time(golem_model:bardo_calm_part:rate5m[1h] offset 6m)
            / sum_over_time(golem_model:bardo_calm_whole:rate5m[1h] offset 6m)
            # One good burst, as an app wakes, must not set the standard for its hit rate.
            unless (golem_model:bardo_calm_whole:rate5m{kind="unread"}
              unless max_over_time(golem_model:bardo_calm_whole:rate5m[1h] offset 18m))
      - record: line:bardo_expected:rate5m
        expr: |
          line:bardo_whole:rate5m * ignoring (version) group_left golem_model:bardo_usual:ratio
          or line:bardo_whole:rate5m{kind=~"waste|errors"}
            * on (job, kind) group_left avg by (job, kind) (golem_model:bardo_usual:ratio)
      - record: line:bardo_excess:rate5m
        expr: line:bardo_part:rate5m - line:bardo_expected:rate5m or -line:bardo_expected:rate5m

      # The same sums for each scope. `room` is the most that the excess could be.
      - record: line:bardo_sum:rate5m
        expr: line:bardo_excess:rate5m
        labels: {sum: excess}
      - record: line:bardo_sum:rate5m
        expr: line:bardo_whole:rate5m - line:bardo_expected:rate5m
        labels: {sum: room}
      - record: line:bardo_sum:rate5m
        expr: line:bardo_expected:rate5m{kind="unread"}
        labels: {sum: expected}
      - record: line:bardo_sum:rate5m
        expr: line:bardo_golem:rate5m{signal=~"spend|calls"}
        labels: {sum: signal}
      - record: line:bardo_sum:rate5m
        expr: sum by (job, tenant, golem_id, model, version, cause) (rate(bardo_golem_cache_waste_usd_total[5m])) > 0
        labels: {sum: cause}
      - record: scope:bardo_sum:rate5m
        expr: sum without (model, version) (line:bardo_sum:rate5m{golem_id!~"unknown|other"})
        labels: {scope: golem}
      - record: scope:bardo_sum:rate5m
        expr: sum without (golem_id, model, version) (line:bardo_sum:rate5m{tenant!="other"})
        labels: {scope: tenant}
      - record: scope:bardo_sum:rate5m
        expr: sum without (tenant, golem_id, version) (line:bardo_sum:rate5m{model!~"unknown|other"})
        labels: {scope: model}
      - record: scope:bardo_sum:rate5m
        expr: sum without (tenant, golem_id, model) (line:bardo_sum:rate5m{version!=""})
        labels: {scope: version}
      - record: scope:bardo_sum:rate5m
        expr: sum without (tenant, golem_id, model, version) (line:bardo_sum:rate5m)
        labels: {scope: fleet}
      - record: scope:bardo_excess:rate5m
        expr: sum without (sum) (scope:bardo_sum:rate5m{sum="excess"})
      - record: scope:bardo_severity:ratio
        expr: scope:bardo_excess:rate5m / sum without (sum) (scope:bardo_sum:rate5m{sum="room"} > 0)
      - record: scope:bardo_signal:rate1h
        expr: 3600 * sum without (sum) (scope:bardo_sum:rate5m{sum="signal"})

      # The thresholds, each with a floor of five calls in five minutes.
      - record: scope:bardo_breach:score
        expr: |
          scope:bardo_excess:rate5m * scope:bardo_severity:ratio ^ 2
          and (
            # A third of spend is newly wasted, and that is over a dollar an hour.
            scope:bardo_severity:ratio{kind="waste"} > 0.33 and scope:bardo_excess:rate5m > 1 / 3600
              # Among a few calls, two stray misses come to that, so there most reads must be lost too.
              unless ignoring (kind) (scope:bardo_severity:ratio{kind="unread"} < 0.5
                and ignoring (kind, signal) scope:bardo_signal:rate1h{signal="calls"} < 600)
            # Most of the tokens that were read from the cache no longer are. They were many, and over a third.
            or scope:bardo_severity:ratio{kind="unread"} > 0.6
              and scope:bardo_excess:rate5m > 20000 / 300
              and scope:bardo_excess:rate5m > ignoring (sum) 0.5 * scope:bardo_sum:rate5m{sum="expected"}
            # A quarter of the calls that would have succeeded fail, and at least four did.
            or scope:bardo_severity:ratio{kind="errors"} > 0.25 and scope:bardo_excess:rate5m > 3.5 / 300)
          and ignoring (kind, signal) scope:bardo_signal:rate1h{signal="calls"} >= 55

      # The culprit is the scope that holds the most of the trouble, and the least else. Of two that are
      # much the same, it is the present culprit, then a Golem, then the fleet.
      - record: scope:bardo_culprit:score
        expr: |
          topk by (job, kind) (1,
            1.2 * scope:bardo_breach:score and last_over_time(scope:bardo_culprit:score[2m])
            or 1.15 * scope:bardo_breach:score{scope="golem"}
            or 1.05 * scope:bardo_breach:score{scope="fleet"}
            or scope:bardo_breach:score)
      # A Golem that breaks on its own is named too, whatever else is going on.
      - record: scope:bardo_named:score
        expr: |
          scope:bardo_culprit:score
          or scope:bardo_breach:score{scope="golem"}
            unless on (job, kind) scope:bardo_culprit:score{scope="fleet"}
            unless on (job, kind, tenant) scope:bardo_culprit:score{scope="tenant"}
            unless on (job, kind, tenant, golem_id) (
              line:bardo_excess:rate5m > 0 and on (job, kind, model) scope:bardo_culprit:score{scope="model"}
              or line:bardo_excess:rate5m > 0
                and on (job, kind, version) scope:bardo_culprit:score{scope="version"})

      - alert: BardoCacheWasteHigh
        expr: |
          sum without (kind) (3600 * scope:bardo_excess:rate5m{kind="waste"} and scope:bardo_named:score)
          * ignoring (cause) group_left (cause) group without (sum) (
            topk without (cause) (1, scope:bardo_sum:rate5m{sum="cause"}))
        for: 5m
        keep_firing_for: 3m
        labels:
          severity: critical
          incident: cache
        annotations:
          summary: >-
            {{ if $labels.golem_id }}Golem {{ $labels.golem_id }} of tenant {{ $labels.tenant }}
            {{- else if $labels.tenant }}Tenant {{ $labels.tenant }}
            {{- else if $labels.model }}Traffic to the model {{ $labels.model }}
            {{- else if $labels.version }}Version {{ $labels.version }}
            {{- else }}The whole fleet{{ end }}
            wastes ${{ $value | printf "%.2f" }} an hour more than usual on prompt cache misses.
            The main cause is {{ $labels.cause }}.
          runbook: docs/runbooks.md#bardocachewastehigh
          runbook_url: http://localhost:4318/runbooks#bardocachewastehigh
          page_url: &cache_page >-
            http://localhost:4318/?view=cache&period=hour
            {{- with $labels.tenant }}&tenant={{ urlquery . }}{{ end }}
            {{- with $labels.golem_id }}&golem={{ urlquery . }}{{ end }}
            {{- with $labels.model }}&model={{ urlquery . }}{{ end }}
            {{- with $labels.version }}&tag:version={{ urlquery . }}{{ end }}
          dashboard_url: &dashboard >-
            http://localhost:3000/d/bardo-golem?from=now-1h
            {{- with $labels.tenant }}&var-tenant={{ urlquery . }}{{ end }}
            {{- with $labels.golem_id }}&var-golem={{ urlquery . }}{{ end }}
            {{- with $labels.model }}&var-model={{ urlquery . }}{{ end }}
            {{- with $labels.version }}&var-version={{ urlquery . }}{{ end }}

      # This needs no verdict on any call. Its value is what the tokens cost more than usual.
      - alert: BardoPrefixCacheHitRateDropped
        expr: |
          clamp_min(3600 * sum without (kind) (scope:bardo_excess:rate5m{kind="price"}), 0)
            and ignoring (kind) scope:bardo_named:score{kind="unread"}
          or 0 * sum without (kind) (scope:bardo_named:score{kind="unread"})
        for: 7m
        keep_firing_for: 3m
        labels:
          severity: critical
          incident: cache
        annotations:
          summary: >-
            {{ if $labels.golem_id }}Golem {{ $labels.golem_id }} of tenant {{ $labels.tenant }}
            {{- else if $labels.tenant }}Tenant {{ $labels.tenant }}
            {{- else if $labels.model }}Traffic to the model {{ $labels.model }}
            {{- else if $labels.version }}Version {{ $labels.version }}
            {{- else }}The whole fleet{{ end }}
            reads less than half as much as usual from the prompt cache, which costs
            ${{ $value | printf "%.2f" }} an hour. Its prompts have probably changed near their start.
          runbook: docs/runbooks.md#bardoprefixcachehitratedropped
          runbook_url: http://localhost:4318/runbooks#bardoprefixcachehitratedropped
          page_url: *cache_page
          dashboard_url: *dashboard

      # Its value is what the failed calls would have cost, at the job's usual price of a call.
      - record: job:bardo_usual_call:usd
        expr: |
          max by (job) (avg_over_time(scope:bardo_signal:rate1h{scope="fleet", signal="spend"}[1d] offset 10m))
          / max by (job) (avg_over_time(scope:bardo_signal:rate1h{scope="fleet", signal="calls"}[1d] offset 10m) > 0)
          or 0 * max by (job) (scope:bardo_signal:rate1h{scope="fleet"})
      - alert: BardoErrorRateHigh
        expr: |
          sum without (kind) (3600 * scope:bardo_excess:rate5m{kind="errors"} and scope:bardo_named:score)
          * on (job) group_left job:bardo_usual_call:usd
        for: 6m
        keep_firing_for: 3m
        labels:
          severity: critical
          incident: errors
        annotations:
          summary: >-
            {{ if $labels.golem_id }}Golem {{ $labels.golem_id }} of tenant {{ $labels.tenant }}
            {{- else if $labels.tenant }}Tenant {{ $labels.tenant }}
            {{- else if $labels.model }}Traffic to the model {{ $labels.model }}
            {{- else if $labels.version }}Version {{ $labels.version }}
            {{- else }}The whole fleet{{ end }}
            is failing on over a quarter of the calls that usually succeed. They are worth about
            ${{ $value | printf "%.2f" }} an hour.
          runbook: docs/runbooks.md#bardoerrorratehigh
          runbook_url: http://localhost:4318/runbooks#bardoerrorratehigh
          page_url: >-
            http://localhost:4318/?view=calls&status=error&period=hour
            {{- with $labels.tenant }}&tenant={{ urlquery . }}{{ end }}
            {{- with $labels.golem_id }}&golem={{ urlquery . }}{{ end }}
            {{- with $labels.model }}&model={{ urlquery . }}{{ end }}
            {{- with $labels.version }}&tag:version={{ urlquery . }}{{ end }}
          dashboard_url: *dashboard

      # Usual spend is that of the busiest calm hour of the last day, so mornings and daily jobs are
      # usual. A burst is short, and a newcomer or a batch job is small beside the whole fleet.
      - record: scope:bardo_spend_usd:rate1h
        expr: |
          3600 * sum by (job, tenant, golem_id) (rate(bardo_golem_spend_usd_total{golem_id!~"unknown|other"}[3m]))
          or 3600 * sum by (job, tenant) (rate(bardo_golem_spend_usd_total[3m]))
      - record: scope:bardo_calm_spend_usd:rate1h
        expr: scope:bardo_spend_usd:rate1h unless on (job, tenant) scope:bardo_runaway_usd:rate1h
      - record: scope:bardo_calm_spend_usd:avg1h
        expr: avg_over_time(scope:bardo_calm_spend_usd:rate1h[1h] offset 5m)
      - record: scope:bardo_usual_spend_usd:rate1h
        expr: max_over_time(scope:bardo_calm_spend_usd:avg1h[25h])
      - record: scope:bardo_runaway_usd:rate1h
        expr: |
          (scope:bardo_spend_usd:rate1h > 5 * scope:bardo_usual_spend_usd:rate1h
            or scope:bardo_spend_usd:rate1h unless scope:bardo_usual_spend_usd:rate1h)
          > on (job) group_left clamp_min(sum by (job) (scope:bardo_usual_spend_usd:rate1h{golem_id=""}), 20)

      # A broken cache raises spend too, and has an alert of its own.
      - alert: BardoSpendRateHigh
        expr: |
          (scope:bardo_runaway_usd:rate1h{golem_id!=""} or on (job, tenant) scope:bardo_runaway_usd:rate1h)
          unless scope:bardo_runaway_usd:rate1h < on (job) group_left 2 * 3600 * max by (job) (
            scope:bardo_excess:rate5m{kind="price"}
            and ignoring (kind) scope:bardo_culprit:score{kind=~"waste|unread"})
        for: 10m
        keep_firing_for: 3m
        labels:
          severity: critical
          incident: spend
        annotations:
          summary: >-
            {{ if $labels.golem_id }}Golem {{ $labels.golem_id }} of tenant{{ else }}Tenant{{ end }} {{ $labels.tenant }}
            spends ${{ $value | printf "%.2f" }} an hour, which is over five times its usual and
            more than the whole fleet usually does. It may be in a loop.
          runbook: docs/runbooks.md#bardospendratehigh
          runbook_url: http://localhost:4318/runbooks#bardospendratehigh
          page_url: &spend_page >-
            http://localhost:4318/?period=hour
            {{- with $labels.tenant }}&tenant={{ urlquery . }}{{ end }}
            {{- with $labels.golem_id }}&golem={{ urlquery . }}{{ end }}
          dashboard_url: *dashboard

      # A steady Golem was heard about once a minute or more, for twenty. It stays silent until it is
      # heard again or says that it has stopped, for six hours at most.
      - record: golem:bardo_heard:changes2m
        expr: sum by (job, tenant, golem_id) (changes(bardo_golem_last_seen_timestamp_seconds[2m]))
      - record: golem:bardo_silent:usual_usd
        expr: |
          (
            last_over_time(golem:bardo_silent:usual_usd[5m])
              and max_over_time(golem:bardo_heard:changes2m[6h]) > 0
            or (scope:bardo_calm_spend_usd:avg1h or 0 * golem:bardo_heard:changes2m offset 11m)
              and min_over_time(golem:bardo_heard:changes2m[17m] offset 11m) > 0
              and sum by (job, tenant, golem_id) (
                changes(bardo_golem_last_seen_timestamp_seconds[20m] offset 11m)) >= 18
              unless on (job) max by (job) (avg_over_time(up[8m])) < 0.7
          )
          unless max_over_time(golem:bardo_heard:changes2m[8m]) > 0
          unless on (job, tenant, golem_id) (
            max by (job, tenant, golem_id) (max_over_time(bardo_golem_stopped_timestamp_seconds[30m]))
            >= max by (job, tenant, golem_id) (max_over_time(bardo_golem_last_seen_timestamp_seconds[30m])) - 60)

      - alert: BardoGolemSilent
        expr: |
          sum by (job, tenant) (golem:bardo_silent:usual_usd)
            unless on (job, tenant) max_over_time(golem:bardo_heard:changes2m[5m]) > 0
          or on (job, tenant) golem:bardo_silent:usual_usd
        for: 2m
        labels:
          severity: "{{ if $labels.golem_id }}warning{{ else }}critical{{ end }}"
          incident: silence
        annotations:
          summary: >-
            {{ if $labels.golem_id }}Golem {{ $labels.golem_id }} of tenant{{ else }}Tenant{{ end }} {{ $labels.tenant }}
            was steady at ${{ $value | printf "%.2f" }} an hour, and has sent nothing for over ten
            minutes without saying that it was stopping.
          runbook: docs/runbooks.md#bardogolemsilent
          runbook_url: http://localhost:4318/runbooks#bardogolemsilent
          page_url: *spend_page
          dashboard_url: *dashboard

  - name: bardo-pipeline
    rules:
      # The P95 thresholds, in milliseconds. Each must be a bucket edge: see docs/metrics.md.
      - {record: "layer:bardo_pipeline_duration_ms:threshold", expr: vector(5), labels: {layer: L1}}
      - {record: "layer:bardo_pipeline_duration_ms:threshold", expr: vector(20), labels: {layer: L2}}
      - {record: "layer:bardo_pipeline_duration_ms:threshold", expr: vector(1), labels: {layer: L3}}
      - {record: "layer:bardo_pipeline_duration_ms:threshold", expr: vector(5), labels: {layer: L4}}
      - {record: "layer:bardo_pipeline_duration_ms:threshold", expr: vector(3000), labels: {layer: L5}}
      - {record: "layer:bardo_pipeline_duration_ms:threshold", expr: vector(5), labels: {layer: L6}}
      - {record: "layer:bardo_pipeline_duration_ms:threshold", expr: vector(5), labels: {layer: L7}}
      - {record: "layer:bardo_pipeline_duration_ms:threshold", expr: vector(15), labels: {layer: L8}}
      - {record: "profile:bardo_pipeline_duration_ms:threshold", expr: vector(1), labels: {profile: minimal}}
      - {record: "profile:bardo_pipeline_duration_ms:threshold", expr: vector(15), labels: {profile: fast}}
      - {record: "profile:bardo_pipeline_duration_ms:threshold", expr: vector(40), labels: {profile: standard}}
      - {record: "profile:bardo_pipeline_duration_ms:threshold", expr: vector(65), labels: {profile: full}}
      # Fewer requests than this in five minutes say nothing about a percentile or a share.
      - {record: "bardo:minimum_requests:count5m", expr: vector(50)}

      - record: job_layer_le:bardo_pipeline_duration_ms:increase5m
        expr: sum by (job, le) (increase(bardo_pipeline_l1_duration_ms_bucket[5m]))
        labels: {layer: L1}
      - record: job_layer_le:bardo_pipeline_duration_ms:increase5m
        expr: sum by (job, le) (increase(bardo_pipeline_l2_duration_ms_bucket[5m]))
        labels: {layer: L2}
      - record: job_layer_le:bardo_pipeline_duration_ms:increase5m
        expr: sum by (job, le) (increase(bardo_pipeline_l3_duration_ms_bucket[5m]))
        labels: {layer: L3}
      - record: job_layer_le:bardo_pipeline_duration_ms:increase5m
        expr: sum by (job, le) (increase(bardo_pipeline_l4_duration_ms_bucket[5m]))
        labels: {layer: L4}
      - record: job_layer_le:bardo_pipeline_duration_ms:increase5m
        expr: sum by (job, le) (increase(bardo_pipeline_l5_duration_ms_bucket[5m]))
        labels: {layer: L5}
      - record: job_layer_le:bardo_pipeline_duration_ms:increase5m
        expr: sum by (job, le) (increase(bardo_pipeline_l6_duration_ms_bucket[5m]))
        labels: {layer: L6}
      - record: job_layer_le:bardo_pipeline_duration_ms:increase5m
        expr: sum by (job, le) (increase(bardo_pipeline_l7_duration_ms_bucket[5m]))
        labels: {layer: L7}
      - record: job_layer_le:bardo_pipeline_duration_ms:increase5m
        expr: sum by (job, le) (increase(bardo_pipeline_l8_duration_ms_bucket[5m]))
        labels: {layer: L8}
      # Only timing="pipeline": the other kind includes the provider's time.
      - record: job_profile_le:bardo_pipeline_duration_ms:increase5m
        expr: |
          sum by (job, profile, le) (
            increase(bardo_pipeline_total_duration_ms_bucket{timing="pipeline"}[5m]))
      - record: job_le:bardo_pipeline_duration_ms_outside_full:increase5m
        expr: sum by (job, le) (job_profile_le:bardo_pipeline_duration_ms:increase5m{profile!="full"})
      - record: job:bardo_inference_requests:increase5m
        expr: sum by (job) (increase(bardo_inference_requests_total[5m]))

      - alert: BardoPipelineLayerSlow
        expr: |
          histogram_quantile(0.95, job_layer_le:bardo_pipeline_duration_ms:increase5m)
            > on (layer) group_left layer:bardo_pipeline_duration_ms:threshold
          and ignoring (le) job_layer_le:bardo_pipeline_duration_ms:increase5m{le="+Inf"}
            >= scalar(bardo:minimum_requests:count5m)
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            The P95 of layer {{ $labels.layer }} is {{ $value | printf "%.1f" }} ms, over its threshold.
          runbook: docs/runbooks.md#bardopipelinelayerslow
          runbook_url: http://localhost:4318/runbooks#bardopipelinelayerslow

      - alert: BardoPipelineSlow
        expr: |
          histogram_quantile(0.95, job_le:bardo_pipeline_duration_ms_outside_full:increase5m)
            > 50
          and ignoring (le) job_le:bardo_pipeline_duration_ms_outside_full:increase5m{le="+Inf"}
            >= scalar(bardo:minimum_requests:count5m)
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            The P95 of pipeline overhead is {{ $value | printf "%.1f" }} ms, over 50 ms.
          runbook: docs/runbooks.md#bardopipelineslow
          runbook_url: http://localhost:4318/runbooks#bardopipelineslow

      - alert: BardoProfileOverTarget
        expr: |
          histogram_quantile(0.95, job_profile_le:bardo_pipeline_duration_ms:increase5m)
            > on (profile) group_left profile:bardo_pipeline_duration_ms:threshold
          and ignoring (le) job_profile_le:bardo_pipeline_duration_ms:increase5m{le="+Inf"}
            >= scalar(bardo:minimum_requests:count5m)
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            The P95 of the {{ $labels.profile }} profile is {{ $value | printf "%.1f" }} ms, over its
            target.
          runbook: docs/runbooks.md#bardoprofileovertarget
          runbook_url: http://localhost:4318/runbooks#bardoprofileovertarget

      - alert: BardoFallbackRateHigh
        expr: |
          sum by (job) (increase(bardo_fallback_requests_total[5m]))
            / (job:bardo_inference_requests:increase5m >= scalar(bardo:minimum_requests:count5m))
            > 0.10
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of requests fall back to another provider.
          runbook: docs/runbooks.md#bardofallbackratehigh
          runbook_url: http://localhost:4318/runbooks#bardofallbackratehigh

  - name: bardo-money
    rules:
      # One percentage point is far more than rounding can make.
      - alert: BardoSpreadDeviation
        expr: |
          max by (job) (abs(
            last_over_time(bardo_spread_pct_effective[2m]) - last_over_time(bardo_spread_pct_configured[2m]))) > 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: >-
            The effective spread is {{ $value | printf "%.1f" }} points away from the configured one.
          runbook: docs/runbooks.md#bardospreaddeviation
          runbook_url: http://localhost:4318/runbooks#bardospreaddeviation

      - alert: BardoUnpricedSpend
        expr: |
          sum by (job, model) (increase(bardo_gateway_unpriced_events_total[30m])) > 0
          or sum by (job, model) (increase(bardo_gateway_partly_priced_events_total[30m])) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $value | printf "%.0f" }} calls to {{ $labels.model }} have no price, or only a
            part of one.
          runbook: docs/runbooks.md#bardounpricedspend
          runbook_url: http://localhost:4318/runbooks#bardounpricedspend

  # Replicas that share a ledger each report the whole spend, so these take the maximum.
  - name: bardo-budgets
    rules:
      - record: budget:bardo_budget_used:ratio
        expr: |
          max by (job, budget, tenant, mode) (
            last_over_time(bardo_budget_spend_usd[2m]) / last_over_time(bardo_budget_limit_usd[2m]))

      - alert: BardoBudgetNearlySpent
        expr: budget:bardo_budget_used:ratio >= 0.8 < 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: >-
            Budget {{ $labels.budget }} is at {{ $value | humanizePercentage }} of its limit.
          runbook: docs/runbooks.md#bardobudgetnearlyspent
          runbook_url: http://localhost:4318/runbooks#bardobudgetnearlyspent

      # A hard stop outlasts its period, and so does this.
      - alert: BardoBudgetSpent
        expr: |
          budget:bardo_budget_used:ratio >= 1
          or (budget:bardo_budget_used:ratio and on (job, budget) last_over_time(bardo_budget_blocking[2m]) == 1)
        labels:
          severity: critical
        annotations:
          summary: >-
            Budget {{ $labels.budget }} ({{ $labels.mode }}) ran out, and is at
            {{ $value | humanizePercentage }} of its limit.
          runbook: docs/runbooks.md#bardobudgetspent
          runbook_url: http://localhost:4318/runbooks#bardobudgetspent

  - name: bardo-gateway
    rules:
      # A target that leaves service discovery has no `up` at all, so a job is remembered for a day.
      - alert: BardoGatewayDown
        expr: |
          (sum by (job) (up{job=~".*bardo-gateway.*"})
            or 0 * count by (job) (last_over_time(up{job=~".*bardo-gateway.*"}[24h]))) == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $value }} gateways of {{ $labels.job }} answer Prometheus.
          runbook: docs/runbooks.md#bardogatewaydown
          runbook_url: http://localhost:4318/runbooks#bardogatewaydown

      - alert: BardoGatewayReplicaDown
        expr: |
          count by (job) (up{job=~".*bardo-gateway.*"} == 0)
          and sum by (job) (up{job=~".*bardo-gateway.*"}) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $value }} of the gateways of {{ $labels.job }} do not answer Prometheus.
          runbook: docs/runbooks.md#bardogatewayreplicadown
          runbook_url: http://localhost:4318/runbooks#bardogatewayreplicadown

      # Only where there was traffic within a day, so that a new gateway stays quiet.
      - alert: BardoGatewayNoEvents
        expr: |
          sum by (job) (increase(bardo_gateway_events_total{outcome="accepted"}[10m])) == 0
          and sum by (job) (increase(bardo_gateway_events_total{outcome="accepted"}[24h])) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $value }} events were accepted in the last quarter of an hour.
          runbook: docs/runbooks.md#bardogatewaynoevents
          runbook_url: http://localhost:4318/runbooks#bardogatewaynoevents

      - alert: BardoGatewayRejecting
        expr: |
          (sum by (job) (increase(bardo_gateway_events_total{outcome="rejected"}[5m])) >= 10)
            / sum by (job) (increase(bardo_gateway_events_total{outcome=~"accepted|rejected"}[5m]))
            > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of events are rejected as invalid.
          runbook: docs/runbooks.md#bardogatewayrejecting
          runbook_url: http://localhost:4318/runbooks#bardogatewayrejecting

      - alert: BardoGatewayOverloaded
        expr: sum by (job) (increase(bardo_gateway_refused_requests_total{reason="overloaded"}[3m])) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $value | printf "%.0f" }} requests were refused in three minutes, as the gateway cannot
            keep up.
          runbook: docs/runbooks.md#bardogatewayoverloaded
          runbook_url: http://localhost:4318/runbooks#bardogatewayoverloaded

      - alert: BardoGatewayExportFailing
        expr: sum by (job, signal) (increase(bardo_gateway_export_failures_total[5m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $value | printf "%.0f" }} OTLP exports of {{ $labels.signal }} failed in five minutes.
          runbook: docs/runbooks.md#bardogatewayexportfailing
          runbook_url: http://localhost:4318/runbooks#bardogatewayexportfailing

      - alert: BardoGatewayLedgerFailing
        expr: count by (job, instance) (last_over_time(bardo_gateway_ledger_healthy[2m]) == 0)
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $value }} ledger, on {{ $labels.instance }}, cannot be written: events are being refused.
          runbook: docs/runbooks.md#bardogatewayledgerfailing
          runbook_url: http://localhost:4318/runbooks#bardogatewayledgerfailing

      - alert: BardoGatewaySeriesCapReached
        expr: sum by (job) (increase(bardo_gateway_folded_label_sets_total[15m])) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            Labels were folded into "other" {{ $value | printf "%.0f" }} times in 15 minutes.
          runbook: docs/runbooks.md#bardogatewayseriescapreached
          runbook_url: http://localhost:4318/runbooks#bardogatewayseriescapreached
