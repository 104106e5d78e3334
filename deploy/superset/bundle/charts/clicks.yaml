slice_name: Clicks
viz_type: big_number_total
uuid: 255577bd-bd3c-5137-83c3-61818d955852
dataset_uuid: 53c90561-afb3-528d-a0ee-df932b8b4f29
version: 1.0.0
params:
  viz_type: big_number_total
  metric: Clicks
  y_axis_format: ',d'
  header_font_size: 0.3
  adhoc_filters:
  - {clause: WHERE, expressionType: SIMPLE, subject: window_start, operator: TEMPORAL_RANGE, comparator: No filter}
