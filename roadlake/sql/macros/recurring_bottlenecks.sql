-- The spells of `find_bottlenecks()` by station and shift, the most delay first.
-- rank: 1 for the most delay; without flows, for the most minutes.
-- shift: When the spells began: `am` (05:00 to 10:00), `midday` (to 15:00), `pm` (to 20:00) or `night`.
-- days: Days on which it was active.
-- delay_veh_h: Vehicle hours of delay against 60 mph, over all those days.
-- typical_start: Median time of day at which a spell began.
-- minutes_per_day: Mean time active on those days.
-- extent_mi: Median length of the queue.
-- observed_share: Fraction of the spells' readings that was observed, not filled.
CREATE MACRO recurring_bottlenecks(
    first_day := '-infinity', last_day := 'infinity', min_observed := 0, slow_mph := 40, drop_mph := 20, reach_mi := 1
) AS TABLE
SELECT
    row_number() OVER (
        ORDER BY round(sum(delay_veh_h), 3) DESC NULLS LAST, sum(duration_min) DESC, station_id, min(started_at)
    ) AS rank,
    corridor,
    station_id,
    arg_max(milepost, day) AS milepost,
    CASE hour(local_time) // 5 WHEN 1 THEN 'am' WHEN 2 THEN 'midday' WHEN 3 THEN 'pm' ELSE 'night' END AS shift,
    count(DISTINCT day) AS days,
    round(sum(delay_veh_h), 3) AS delay_veh_h,
    -- Times are moved by 4 hours for the median, so that the night shift, which spans midnight, begins at 00:00.
    quantile_disc(local_time::TIME + INTERVAL 4 HOUR, 0.5) - INTERVAL 4 HOUR AS typical_start,
    sum(duration_min) / count(DISTINCT day) AS minutes_per_day,
    median(extent_mi) AS extent_mi,
    round(weighted_avg(observed_share, duration_min), 6) AS observed_share
FROM find_bottlenecks(first_day, last_day, min_observed, slow_mph, drop_mph, reach_mi)
GROUP BY corridor, station_id, shift
ORDER BY rank
