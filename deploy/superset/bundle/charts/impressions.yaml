slice_name: Impressions
viz_type: big_number_total
uuid: 649b8c1c-6669-5939-989a-5e1df334fab3
dataset_uuid: 53c90561-afb3-528d-a0ee-df932b8b4f29
version: 1.0.0
params:
  viz_type: big_number_total
  metric: Impressions
  y_axis_format: ',d'
  header_font_size: 0.3
  adhoc_filters:
  - {clause: WHERE, expressionType: SIMPLE, subject: window_start, operator: TEMPORAL_RANGE, comparator: No filter}
