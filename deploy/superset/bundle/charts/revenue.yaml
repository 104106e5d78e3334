slice_name: Revenue
viz_type: big_number_total
uuid: 80c4053d-0ea9-52d0-ae35-867eeb6b8b5a
dataset_uuid: 53c90561-afb3-528d-a0ee-df932b8b4f29
version: 1.0.0
params:
  viz_type: big_number_total
  metric: Revenue
  y_axis_format: $,.2f
  header_font_size: 0.3
  adhoc_filters:
  - {clause: WHERE, expressionType: SIMPLE, subject: window_start, operator: TEMPORAL_RANGE, comparator: No filter}
