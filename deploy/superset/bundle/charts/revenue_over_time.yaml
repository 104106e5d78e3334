slice_name: Revenue over time
viz_type: echarts_timeseries_line
uuid: 757cbd37-4bf3-5308-9694-de2286b84417
dataset_uuid: 53c90561-afb3-528d-a0ee-df932b8b4f29
version: 1.0.0
params:
  viz_type: echarts_timeseries_line
  x_axis: window_start
  time_grain_sqla: PT5M
  metrics: [Revenue]
  groupby: [country]
  row_limit: 50000
  y_axis_format: $,.2f
  adhoc_filters:
  - {clause: WHERE, expressionType: SIMPLE, subject: window_start, operator: TEMPORAL_RANGE, comparator: No filter}
