-- What clicks have paid in each country.
SELECT
    country,
    sum(total_revenue) AS revenue,
    sum(event_count) AS clicks
FROM rtb.ad_events_aggregated
WHERE event_type = 'click'
GROUP BY country
ORDER BY revenue DESC, country;
