slice_name: eCPM
viz_type: big_number_total
uuid: 835fbd9a-6b41-551c-8d1b-8372b317cb13
dataset_uuid: 53c90561-afb3-528d-a0ee-df932b8b4f29
version: 1.0.0
params:
  viz_type: big_number_total
  metric: eCPM
  y_axis_format: $,.2f
  header_font_size: 0.3
  adhoc_filters:
  - {clause: WHERE, expressionType: SIMPLE, subject: window_start, operator: TEMPORAL_RANGE, comparator: No filter}
