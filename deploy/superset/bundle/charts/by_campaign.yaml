slice_name: By campaign
viz_type: table
uuid: ff752c7e-9e77-5737-9f15-8a6801651ff1
dataset_uuid: 103b5d37-ce38-5a8e-bed4-1ee803362ee2
version: 1.0.0
params:
  viz_type: table
  query_mode: aggregate
  groupby: [campaign_id]
  metrics: [Revenue, Impressions, Clicks, CTR, eCPM]
  order_desc: true
  row_limit: 100
  adhoc_filters:
  - {clause: WHERE, expressionType: SIMPLE, subject: window_start, operator: TEMPORAL_RANGE, comparator: No filter}
