table_name: campaign_results
description: Each minute's figures by campaign.
main_dttm_col: window_start
uuid: 103b5d37-ce38-5a8e-bed4-1ee803362ee2
database_uuid: 2ec7851f-58af-5417-b15f-9408f7ca7ffb
version: 1.0.0
columns:
- {column_name: window_start, type: 'DateTime64(6, ''UTC'')', is_dttm: true, groupby: true, filterable: true}
- {column_name: campaign_id, type: String, groupby: true, filterable: true}
- {column_name: impressions, type: Int64, groupby: false, filterable: true}
- {column_name: clicks, type: Int64, groupby: false, filterable: true}
- {column_name: total_revenue, type: 'Decimal(38, 6)', groupby: false, filterable: true}
metrics:
- {metric_name: Revenue, expression: toFloat64(sum(total_revenue)), d3format: '$,.2f'}
- {metric_name: Impressions, expression: sum(impressions), d3format: ',d'}
- {metric_name: Clicks, expression: sum(clicks), d3format: ',d'}
- {metric_name: CTR, expression: 'sum(clicks) / nullIf(sum(impressions), 0)', d3format: .2%}
- {metric_name: eCPM, expression: '1000 * toFloat64(sum(total_revenue)) / nullIf(sum(impressions), 0)', d3format: '$,.2f'}
