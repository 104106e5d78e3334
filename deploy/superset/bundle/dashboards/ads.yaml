dashboard_title: Ad performance
slug: tidemark-ads
published: true
uuid: 3792c350-968d-54cd-8433-034a0f5e5acc
version: 1.0.0
metadata:
  refresh_frequency: 60
  native_filter_configuration:
  - id: NATIVE_FILTER-range
    name: Range
    filterType: filter_time
    type: NATIVE_FILTER
    targets:
    - {}
    controlValues: {}
    cascadeParentIds: []
    defaultDataMask:
      extraFormData: {}
      filterState: {}
    scope:
      rootPath: [ROOT_ID]
      excluded: []
position:
  DASHBOARD_VERSION_KEY: v2
  ROOT_ID:
    id: ROOT_ID
    type: ROOT
    children: [GRID_ID]
  GRID_ID:
    id: GRID_ID
    type: GRID
    children: [ROW-1, ROW-2, ROW-3, ROW-4]
  ROW-1:
    id: ROW-1
    type: ROW
    children: [CHART-revenue, CHART-impressions, CHART-clicks, CHART-ctr, CHART-ecpm]
    meta: {background: BACKGROUND_TRANSPARENT}
  CHART-revenue:
    id: CHART-revenue
    type: CHART
    children: []
    meta: {chartId: 1, uuid: 80c4053d-0ea9-52d0-ae35-867eeb6b8b5a, width: 3, height: 20}
  CHART-impressions:
    id: CHART-impressions
    type: CHART
    children: []
    meta: {chartId: 2, uuid: 649b8c1c-6669-5939-989a-5e1df334fab3, width: 3, height: 20}
  CHART-clicks:
    id: CHART-clicks
    type: CHART
    children: []
    meta: {chartId: 3, uuid: 255577bd-bd3c-5137-83c3-61818d955852, width: 2, height: 20}
  CHART-ctr:
    id: CHART-ctr
    type: CHART
    children: []
    meta: {chartId: 4, uuid: 1ebd31a1-c900-558d-a501-c6164ebb21a5, width: 2, height: 20}
  CHART-ecpm:
    id: CHART-ecpm
    type: CHART
    children: []
    meta: {chartId: 5, uuid: 835fbd9a-6b41-551c-8d1b-8372b317cb13, width: 2, height: 20}
  ROW-2:
    id: ROW-2
    type: ROW
    children: [CHART-revenue_over_time]
    meta: {background: BACKGROUND_TRANSPARENT}
  CHART-revenue_over_time:
    id: CHART-revenue_over_time
    type: CHART
    children: []
    meta: {chartId: 6, uuid: 757cbd37-4bf3-5308-9694-de2286b84417, width: 12, height: 50}
  ROW-3:
    id: ROW-3
    type: ROW
    children: [CHART-by_country, CHART-by_format]
    meta: {background: BACKGROUND_TRANSPARENT}
  CHART-by_country:
    id: CHART-by_country
    type: CHART
    children: []
    meta: {chartId: 7, uuid: f5cf4225-0a79-545f-9c71-bd3b94c54d69, width: 6, height: 45}
  CHART-by_format:
    id: CHART-by_format
    type: CHART
    children: []
    meta: {chartId: 8, uuid: f630692f-b2a5-5fe8-91f3-d9500da1439c, width: 6, height: 45}
  ROW-4:
    id: ROW-4
    type: ROW
    children: [CHART-by_campaign, CHART-alerts]
    meta: {background: BACKGROUND_TRANSPARENT}
  CHART-by_campaign:
    id: CHART-by_campaign
    type: CHART
    children: []
    meta: {chartId: 9, uuid: ff752c7e-9e77-5737-9f15-8a6801651ff1, width: 6, height: 45}
  CHART-alerts:
    id: CHART-alerts
    type: CHART
    children: []
    meta: {chartId: 10, uuid: 9f020752-03d5-5311-900f-8d1d48e9a0cb, width: 6, height: 45}
