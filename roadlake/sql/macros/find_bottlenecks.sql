-- `bottlenecks` with other thresholds. The last station below `slow_mph` also passes if any station within `reach_mi`
-- downstream is `drop_mph` faster: where stations stand close, traffic has not yet sped up at the next one. A spell is
-- the time for which a bottleneck stays active. Those observed for less than the share `min_observed` are left out.
-- station_id: The last slow station. The cause lies between it and the next one downstream.
-- started_at: Start of the first interval that passed the test.
-- ended_at: End of the last one.
-- extent_mi: Median length of the unbroken stretch of slow stations that ends at the station.
-- delay_veh_h: Vehicle hours on that stretch beyond those at 60 mph; NULL without flows.
-- local_time: `started_at` by the site's clock.
-- duration_min: Minutes from start to end.
-- observed_share: Fraction of the readings at the station and the next one that was observed, not filled.
CREATE MACRO find_bottlenecks(
    first_day := '-infinity', last_day := 'infinity', min_observed := 0, slow_mph := 40, drop_mph := 20, reach_mi := 1
) AS TABLE
-- The intervals in which a station is slow, with the speeds downstream of it.
WITH slow_intervals AS (
    -- Differences are rounded, so that one on a threshold does not pass or fail by a rounding error.
    SELECT
        *,
        round(lead(position_mi) OVER driving - position_mi, 6) AS to_next_mi,
        -- The empty road beyond a blockage has no speed, and counts as free.
        lead(coalesce(speed_mph, CASE WHEN volume = 0 THEN slow_mph + drop_mph END)) OVER driving AS next_mph,
        count_if(gap_mi > 0) OVER driving - (gap_mi > 0)::INTEGER AS gaps_before,
        (observed_share + lead(observed_share) OVER driving) / 2 AS pair_observed_share,
        max(speed_mph) OVER (
            PARTITION BY day, corridor, ts ORDER BY position_mi
            RANGE BETWEEN CURRENT ROW AND reach_mi::DOUBLE + 1e-6 FOLLOWING
        ) AS fastest_mph
    FROM segment_traffic
    WHERE day BETWEEN first_day::DATE AND last_day::DATE
    WINDOW driving AS (PARTITION BY day, corridor, ts ORDER BY place)
    QUALIFY speed_mph < slow_mph
),
-- The test of one interval. Less than half an interval, at the edge of the data, does not pass.
tested AS (
    SELECT
        *,
        epoch_us(ts) // 1000000 AS start_s,
        CASE WHEN next_mph >= slow_mph AND reach_mi > 0 THEN greatest(next_mph, fastest_mph) ELSE next_mph END
            AS downstream_mph,
        coalesce(round(downstream_mph - speed_mph, 6) >= drop_mph AND to_next_mi < 3, false)
            AND interval_s >= 150 AS passes_test
    FROM slow_intervals
),
-- Slow stations with nothing between share a queue number.
-- A spell starts where 25 of the next 35 minutes pass the test.
with_queues AS (
    SELECT
        *,
        place + gaps_before - row_number() OVER (PARTITION BY day, corridor, ts ORDER BY place) AS queue,
        passes_test AND count_if(passes_test) OVER next_35_min * greatest(day_step_s(day), 300) >= 25 * 60 AS starts_spell
    FROM tested
    WINDOW next_35_min AS (PARTITION BY day, station_id ORDER BY start_s RANGE BETWEEN CURRENT ROW AND 2099 FOLLOWING)
),
-- A bottleneck is active in each passing interval of those 35 minutes.
with_activity AS (
    SELECT
        *,
        passes_test AND bool_or(starts_spell) OVER last_35_min AS active,
        sum(length_mi) OVER (PARTITION BY day, corridor, ts, queue ORDER BY place) AS queue_mi
    FROM with_queues
    WINDOW last_35_min AS (PARTITION BY day, station_id ORDER BY start_s RANGE BETWEEN 2099 PRECEDING AND CURRENT ROW)
),
-- Where one queue has two heads, a station's delay goes to the nearer head, so that no delay is counted twice.
with_heads AS (
    SELECT
        *,
        min(place) FILTER (active) OVER (PARTITION BY day, corridor, ts, queue ORDER BY place DESC) AS head
    FROM with_activity
),
active_heads AS (
    SELECT
        *,
        sum(CASE WHEN vht < vmt / 60 THEN 0 ELSE vht - vmt / 60 END) OVER (PARTITION BY day, corridor, ts, head)
            AS queue_delay_veh_h
    FROM with_heads
    QUALIFY active
),
-- A spell continues across a pause of up to two 5-minute intervals.
with_pauses AS (
    SELECT *, start_s - lag(start_s) OVER (PARTITION BY day, station_id ORDER BY ts) AS since_last_s
    FROM active_heads
),
spells AS (
    SELECT
        *,
        sum(CASE WHEN since_last_s <= greatest(day_step_s(day), 300) + 600 THEN 0 ELSE 1 END)
            OVER (PARTITION BY day, station_id ORDER BY ts) AS spell
    FROM with_pauses
)
SELECT
    day,
    corridor,
    station_id,
    min(ts) AS started_at,
    max(ts) + to_seconds(greatest(day_step_s(day), 300)) AS ended_at,
    round(median(queue_mi), 6) AS extent_mi,
    round(round(sum(queue_delay_veh_h), 7), 3) AS delay_veh_h,
    milepost,
    local_time(started_at) AS local_time,
    (epoch(ended_at) - epoch(started_at)) / 60 AS duration_min,
    round(avg(pair_observed_share), 6) AS observed_share
FROM spells
GROUP BY day, corridor, station_id, milepost, spell
HAVING avg(pair_observed_share - min_observed) >= -1e-9
ORDER BY started_at, station_id
