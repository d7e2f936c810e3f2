-- The detectors that are `bad` or `no_data` on their last day in the range, ranked by the accuracy that their
-- loss costs: the error bars of what was filled in their place. By default the range is the site's newest week.
-- rank: 1 for the costliest. Stations that could mostly not be filled come first.
-- status: The status on its last day.
-- reason: Why, in plain words.
-- days_broken: Days of the range on which it was `bad` or `no_data`.
-- flow_error_vph: Its share of the station's mean `flow_sd_vph` on those days; 0 if the station total does not need it.
-- speed_error_mph: Its share of the station's mean `speed_sd_mph` on those days.
-- unfilled_share: Fraction of the station's steps on those days that has no value at all.
-- observed_share: Fraction of them that was observed all the same.
CREATE MACRO repair_list(first_day := NULL, last_day := newest_day()) AS TABLE
WITH in_range AS MATERIALIZED (
    FROM stored.detector_health
    WHERE day BETWEEN coalesce(first_day::DATE, last_day::DATE - 6) AND last_day::DATE
),
health AS (
    SELECT
        *,
        status IN ('bad', 'no_data') AS broken,
        broken AND coalesce(in_station_total, true) AS missed,
        -- The broken detectors of a station share its error evenly.
        CASE WHEN missed THEN 1 / count_if(missed) OVER (PARTITION BY day, station_id) ELSE 0 END AS blame
    FROM in_range
),
filled AS (
    SELECT
        day,
        station_id,
        sum(coalesce(flow_sd_vph, 0)) / nullif(count(flow_vph), 0) AS flow_sd,
        sum(coalesce(speed_sd_mph, 0)) / nullif(count(speed_mph), 0) AS speed_sd,
        avg(CASE WHEN coalesce(flow_vph, speed_mph, occupancy, saturation) IS NULL THEN 1 ELSE 0 END) AS unfilled,
        count(*) FILTER (
            coalesce(flow_origin, speed_origin, occupancy_origin, saturation_origin) NOT IN ('partial', 'imputed')
        ) / count(*) AS observed
    FROM traffic
    WHERE day BETWEEN coalesce(first_day::DATE, last_day::DATE - 6) AND last_day::DATE
    GROUP BY day, station_id
),
costs AS (
    SELECT
        detector_id,
        arg_max(station_id, day) AS station_id,
        arg_max(lane, day) AS lane,
        arg_max(status, day) AS status,
        arg_max(reason, day) AS reason,
        count(*) AS days_broken,
        round(avg(blame * flow_sd), 6) AS flow_error_vph,
        round(avg(blame * speed_sd), 6) AS speed_error_mph,
        round(avg(CASE WHEN missed THEN unfilled ELSE 0 END), 6) AS unfilled_share,
        round(avg(observed), 6) AS observed_share
    FROM (FROM health QUALIFY broken AND arg_max(broken, day) OVER (PARTITION BY detector_id))
    LEFT JOIN filled USING (day, station_id)
    GROUP BY detector_id
)
SELECT
    row_number() OVER (
        ORDER BY coalesce(unfilled_share > 0.5, false) DESC, flow_error_vph DESC NULLS LAST,
            speed_error_mph DESC NULLS LAST, detector_id
    ) AS rank,
    *
FROM costs
ORDER BY rank
