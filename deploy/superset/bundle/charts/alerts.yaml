slice_name: Alerts
viz_type: table
uuid: 9f020752-03d5-5311-900f-8d1d48e9a0cb
dataset_uuid: e86dbcde-3ad2-5786-8592-13310336a7ab
version: 1.0.0
params:
  viz_type: table
  query_mode: raw
  all_columns: [window_start, key, metric, value, expected]
  order_by_cols: ['["window_start", false]']
  row_limit: 100
  adhoc_filters:
  - {clause: WHERE, expressionType: SIMPLE, subject: window_start, operator: TEMPORAL_RANGE, comparator: No filter}
  - {clause: WHERE, expressionType: SQL, sqlExpression: is_anomaly}
