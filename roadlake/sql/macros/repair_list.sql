-- The detectors that are broken on their last day in the range, or that failed on two or more separate occasions. Broken
-- is `bad`, `no_data`, or wrong for most of the day. They are ranked by the accuracy that their loss costs: the error
-- bars of what was filled in their place. By default the range is the site's newest week.
-- rank: 1 for the costliest. Stations that could mostly not be filled come first.
-- status: Its status on the last day on which it failed.
-- reason: Why, in plain words.
-- days_broken: Days of the range on which it was broken.
-- flow_error_vph: Its share of the station's mean `flow_sd_vph` on the days on which it failed; 0 if the station total does not need it.
-- speed_error_mph: Its share of the station's mean `speed_sd_mph` on those days.
-- unfilled_share: Fraction of the station's steps on those days that has no value at all.
-- observed_share: Fraction of those steps that was still observed.
-- days_failed: Days on which it was broken, or failed for part of the day.
-- last_failed_day: The last of those.
CREATE MACRO repair_list(first_day := NULL, last_day := newest_day()) AS TABLE
WITH in_range AS MATERIALIZED (
    FROM stored.detector_health
    WHERE day BETWEEN coalesce(first_day::DATE, last_day::DATE - 6) AND last_day::DATE
),
compared AS (
    SELECT day, detector_id, max(epoch(ended_at) - epoch(started_at)) / 3600 AS fault_hours
    FROM stored.detector_faults
    WHERE day BETWEEN coalesce(first_day::DATE, last_day::DATE - 6) AND last_day::DATE
    GROUP BY day, detector_id
),
failed_days AS (
    SELECT
        *,
        coalesce(status IN ('bad', 'no_data') OR masked_share >= 0.5 OR fault_hours >= 12, false) AS is_broken,
        -- A twentieth of a day is about an hour.
        is_broken OR coalesce(masked_share >= 0.05 OR fault_hours > 0, false) AS has_failed
    FROM in_range LEFT JOIN compared USING (day, detector_id)
),
health AS (
    SELECT
        *,
        -- Broken days in a row are one occasion.
        has_failed AND NOT (is_broken AND lag(has_failed, 1, false) OVER by_day)
            AND NOT lag(is_broken, 1, false) OVER by_day AS is_new_failure,
        has_failed AND coalesce(in_station_total, true) AS is_missing_from_total,
        -- The failed detectors of a station share its error evenly.
        CASE
            WHEN is_missing_from_total THEN 1 / count_if(is_missing_from_total) OVER (PARTITION BY day, station_id)
            ELSE 0
        END AS error_share
    FROM failed_days
    WINDOW by_day AS (PARTITION BY detector_id ORDER BY day)
),
to_repair AS (
    FROM health
    QUALIFY has_failed AND (
        arg_max(is_broken, day) OVER (PARTITION BY detector_id)
        OR count_if(is_new_failure) OVER (PARTITION BY detector_id) >= 2
    )
),
station_errors AS (
    SELECT
        day,
        station_id,
        sum(coalesce(flow_sd_vph, 0)) / nullif(count(flow_vph), 0) AS mean_flow_sd_vph,
        sum(coalesce(speed_sd_mph, 0)) / nullif(count(speed_mph), 0) AS mean_speed_sd_mph,
        avg(CASE WHEN coalesce(flow_vph, speed_mph, occupancy, saturation) IS NULL THEN 1 ELSE 0 END)
            AS day_unfilled_share,
        count(*) FILTER (
            coalesce(flow_origin, speed_origin, occupancy_origin, saturation_origin) NOT IN ('partial', 'imputed')
        ) / count(*) AS day_observed_share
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
        count(*) FILTER (is_broken) AS days_broken,
        round(avg(error_share * mean_flow_sd_vph), 6) AS flow_error_vph,
        round(avg(error_share * mean_speed_sd_mph), 6) AS speed_error_mph,
        round(avg(CASE WHEN is_missing_from_total THEN day_unfilled_share ELSE 0 END), 6) AS unfilled_share,
        round(avg(day_observed_share), 6) AS observed_share,
        count(*) AS days_failed,
        max(day) AS last_failed_day
    FROM to_repair
    LEFT JOIN station_errors USING (day, station_id)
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
