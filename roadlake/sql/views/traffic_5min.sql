-- `traffic` in intervals of 5 minutes, or at the day's step where that is longer.
-- flow_vph: The mean flow over the interval's steps.
-- speed_mph: The harmonic mean of the steps' speeds, weighted by flow where there is any: see `mean_speed()`. Standing traffic lowers it: see `moving_share()`.
-- observed_share: Fraction of the steps that were observed and not filled, judged by flow where there is one, else by speed.
SELECT
    day,
    station_id,
    CASE WHEN day_step_s(day) >= 300 THEN ts ELSE make_timestamptz(epoch_us(ts) // 300000000 * 300000000) END AS ts,
    avg(flow_vph) AS flow_vph,
    avg(occupancy) AS occupancy,
    mean_speed(speed_mph, flow_vph) * moving_share(speed_mph, flow_vph, occupancy) AS speed_mph,
    avg(saturation) AS saturation,
    count(*) FILTER (
        coalesce(flow_origin, speed_origin, occupancy_origin, saturation_origin)
        IN ('measured', 'estimated', 'interpolated')
    ) / count(*) AS observed_share
FROM traffic
GROUP BY 1, 2, 3
