-- Vehicles at each station, ramps and junctions too, in each hour of the site's clock. The hour that repeats when
-- the clocks go back has two rows.
-- ts: Start of the hour.
-- local_time: `ts` by the site's clock.
-- volume: Vehicles in the part of the hour that has a flow, filled values included.
-- observed_volume: Those of them that were observed.
-- hours: The time that has a flow: less than 1 at the edges of the day's data.
-- observed_share: Fraction of that time that was observed, not filled.
WITH quarters AS (
    -- In every time zone, hours begin on a quarter hour of UTC. So only quarter hours are converted to local time.
    SELECT
        day,
        station_id,
        epoch_us(ts) // 900000000 * 900000000 AS start_us,
        sum(flow_vph) AS flow_sum_vph,
        sum(CASE WHEN flow_origin IN ('partial', 'imputed') THEN 0 ELSE flow_vph END) AS observed_flow_sum_vph,
        count(*) AS steps,
        sum(CASE WHEN flow_origin IN ('partial', 'imputed') THEN 0 ELSE 1 END) AS observed_steps
    FROM traffic
    WHERE flow_vph IS NOT NULL
    GROUP BY 1, 2, 3
),
local_quarters AS (
    SELECT *, local_time(quarter_start) AS local_start
    FROM (SELECT *, make_timestamptz(start_us) AS quarter_start FROM quarters)
)
SELECT
    day,
    station_id,
    make_timestamptz(start_us - minute(local_start) * 60000000) AS ts,
    date_trunc('hour', local_start) AS local_time,
    round(sum(flow_sum_vph), 3) * day_step_s(day) / 3600 AS volume,
    round(sum(observed_flow_sum_vph), 3) * day_step_s(day) / 3600 AS observed_volume,
    sum(steps) * day_step_s(day) / 3600 AS hours,
    sum(observed_steps) / sum(steps) AS observed_share
FROM local_quarters
GROUP BY 1, 2, 3, 4
