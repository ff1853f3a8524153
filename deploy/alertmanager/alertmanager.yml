receivers:
  - name: notify
    webhook_configs: &webhook
      # PUT YOUR WEBHOOK HERE. Until then, alerts show only on Alertmanager's own page.
      # If the URL is a secret, keep it out of this file: `url_file` names a file that holds it.
      - url: http://127.0.0.1:9/replace-me
        send_resolved: true
    # Or, for Slack: remove the `#` from these lines, and from the last line of `page`.
    # slack_configs: &slack
    #   - api_url: https://hooks.slack.com/services/...
    #     send_resolved: true
    #     text: "{{ range .Alerts }}{{ .Annotations.summary }} See {{ .Annotations.runbook_url }} {{ .Annotations.page_url }}\n{{ end }}"

  # Critical alerts. They go to the same place until you give them a pager.
  - name: page
    webhook_configs: *webhook
    # slack_configs: *slack

route:
  receiver: notify
  group_by: [alertname, job]
  group_wait: 30s
  group_interval: 5m
  repeat_interval: 12h
  routes:
    # The alerts that name a culprit. All those of one kind of incident are one notification.
    - matchers: [incident=~".+", severity="critical"]
      receiver: page
      group_by: [incident, job]
      group_wait: 10s
      repeat_interval: 1h
    - matchers: [severity="critical"]
      receiver: page
      group_wait: 10s
      group_interval: 1m
      repeat_interval: 1h

inhibit_rules:
  # With no gateway up, whatever else is said of it is out of date.
  - source_matchers: [alertname="BardoGatewayDown"]
    target_matchers: [alertname=~"Bardo.+", alertname!="BardoGatewayDown"]
    equal: [job]
  - source_matchers: [alertname="BardoGatewayLedgerFailing"]
    target_matchers: [alertname=~"BardoGateway(NoEvents|Overloaded)"]
    equal: [job]
  # An alert that names who broke the cache stands for those that only say that it broke.
  - source_matchers: [alertname="BardoCacheWasteHigh"]
    target_matchers: [alertname="BardoPrefixCacheHitRateDropped"]
    equal: [job]
  - source_matchers: [incident="cache"]
    target_matchers: [alertname="BardoPrefixCacheHitRateLow"]
    equal: [job]
  # A loop drags the fleet's hit rates down with it.
  - source_matchers: [alertname="BardoSpendRateHigh"]
    target_matchers: [alertname=~"Bardo(Cache|PrefixCache)HitRateLow"]
    equal: [job]
  - source_matchers: [alertname="BardoGolemSilent", severity="critical"]
    target_matchers: [alertname="BardoGatewayNoEvents"]
    equal: [job]
  - source_matchers: [alertname="BardoErrorRateHigh"]
    target_matchers: [alertname="BardoFallbackRateHigh"]
    equal: [job]
