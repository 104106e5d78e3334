table_name: anomaly_alerts
description: What the detector found.
main_dttm_col: window_start
uuid: e86dbcde-3ad2-5786-8592-13310336a7ab
database_uuid: 2ec7851f-58af-5417-b15f-9408f7ca7ffb
version: 1.0.0
columns:
- {column_name: window_start, type: 'DateTime64(6, ''UTC'')', is_dttm: true, groupby: true, filterable: true}
- {column_name: key, type: String, groupby: true, filterable: true}
- {column_name: metric, type: String, groupby: true, filterable: true}
- {column_name: anomaly_type, type: String, groupby: true, filterable: true}
- {column_name: value, type: Float64, groupby: false, filterable: true}
- {column_name: expected, type: Float64, groupby: false, filterable: true}
- {column_name: anomaly_score, type: Float64, groupby: false, filterable: true}
metrics:
- {metric_name: Alerts, expression: countIf(is_anomaly), d3format: ',d'}
