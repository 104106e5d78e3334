slice_name: By country
viz_type: table
uuid: f5cf4225-0a79-545f-9c71-bd3b94c54d69
dataset_uuid: 53c90561-afb3-528d-a0ee-df932b8b4f29
version: 1.0.0
params:
  viz_type: table
  query_mode: aggregate
  groupby: [country]
  metrics: [Revenue, Impressions, Clicks, CTR, eCPM]
  order_desc: true
  row_limit: 100
  adhoc_filters:
  - {clause: WHERE, expressionType: SIMPLE, subject: window_start, operator: TEMPORAL_RANGE, comparator: No filter}
