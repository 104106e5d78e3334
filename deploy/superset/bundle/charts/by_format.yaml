slice_name: By format
viz_type: table
uuid: f630692f-b2a5-5fe8-91f3-d9500da1439c
dataset_uuid: 53c90561-afb3-528d-a0ee-df932b8b4f29
version: 1.0.0
params:
  viz_type: table
  query_mode: aggregate
  groupby: [ad_format]
  metrics: [Revenue, Impressions, Clicks, CTR, eCPM]
  order_desc: true
  row_limit: 100
  adhoc_filters:
  - {clause: WHERE, expressionType: SIMPLE, subject: window_start, operator: TEMPORAL_RANGE, comparator: No filter}
