table_name: ad_events_aggregated
description: Each minute's events by type, country and format.
main_dttm_col: window_start
uuid: 53c90561-afb3-528d-a0ee-df932b8b4f29
database_uuid: 2ec7851f-58af-5417-b15f-9408f7ca7ffb
version: 1.0.0
columns:
- {column_name: window_start, type: 'DateTime64(6, ''UTC'')', is_dttm: true, groupby: true, filterable: true}
- {column_name: event_type, type: String, groupby: true, filterable: true}
- {column_name: country, type: String, groupby: true, filterable: true}
- {column_name: ad_format, type: String, groupby: true, filterable: true}
- {column_name: event_count, type: Int64, groupby: false, filterable: true}
- {column_name: total_revenue, type: 'Decimal(38, 6)', groupby: false, filterable: true}
metrics:
- {metric_name: Revenue, expression: toFloat64(sum(total_revenue)), d3format: '$,.2f'}
- {metric_name: Impressions, expression: 'sumIf(event_count, event_type = ''impression'')', d3format: ',d'}
- {metric_name: Clicks, expression: 'sumIf(event_count, event_type = ''click'')', d3format: ',d'}
- {metric_name: CTR, expression: 'sumIf(event_count, event_type = ''click'') / nullIf(sumIf(event_count, event_type
    = ''impression''), 0)', d3format: .2%}
- {metric_name: eCPM, expression: '1000 * toFloat64(sum(total_revenue)) / nullIf(sumIf(event_count, event_type
    = ''impression''), 0)', d3format: '$,.2f'}
