slice_name: CTR
viz_type: big_number_total
uuid: 1ebd31a1-c900-558d-a501-c6164ebb21a5
dataset_uuid: 53c90561-afb3-528d-a0ee-df932b8b4f29
version: 1.0.0
params:
  viz_type: big_number_total
  metric: CTR
  y_axis_format: .2%
  header_font_size: 0.3
  adhoc_filters:
  - {clause: WHERE, expressionType: SIMPLE, subject: window_start, operator: TEMPORAL_RANGE, comparator: No filter}
