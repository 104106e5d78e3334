-- Clicks for each impression, and revenue for each thousand, by ad format.
-- Both come from sums: a mean of the minutes' ratios would weigh a quiet minute like a busy one.
SELECT
    ad_format,
    sumIf(event_count, event_type = 'impression') AS impressions,
    sumIf(event_count, event_type = 'click') AS clicks,
    sum(total_revenue) AS revenue,
    clicks / nullIf(impressions, 0) AS ctr,
    1000 * toFloat64(revenue) / nullIf(impressions, 0) AS ecpm
FROM rtb.ad_events_aggregated
GROUP BY ad_format
ORDER BY ecpm DESC, ad_format;
