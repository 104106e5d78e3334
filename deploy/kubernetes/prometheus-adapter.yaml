# Helm values for prometheus-adapter: each pod's lag, over all its jobs, for the autoscalers.
rules:
  custom:
    - seriesQuery: 'tidemark_consumer_lag_records{namespace!="", pod!=""}'
      resources:
        overrides:
          namespace: { resource: namespace }
          pod: { resource: pod }
      metricsQuery: sum by (<<.GroupBy>>) (avg_over_time(<<.Series>>{<<.LabelMatchers>>}[2m]))
