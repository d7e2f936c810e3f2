-- Vehicles at each station, ramps and junctions too, on each day.
-- volume: Vehicles in the part of the day that has a flow, filled values included.
-- observed_volume: Those of them that were observed.
-- hours: The time that has a flow.
-- is_whole_day: Whether that is at least 99% of the day, which has 23 or 25 hours when the clocks change.
-- observed_share: Fraction of that time that was observed, not filled.
-- has_counted: Whether any of the station's detectors counted a vehicle. If not, all of `volume` was filled.
SELECT
    day,
    station_id,
    round(sum(flow_vph), 3) * day_step_s(day) / 3600 AS volume,
    round(sum(CASE WHEN flow_origin IN ('partial', 'imputed') THEN 0 ELSE flow_vph END), 3) * day_step_s(day) / 3600
        AS observed_volume,
    count(*) * day_step_s(day) / 3600 AS hours,
    hours >= 0.99 * day_hours(day) AS is_whole_day,
    avg(CASE WHEN flow_origin IN ('partial', 'imputed') THEN 0 ELSE 1 END) AS observed_share,
    count(CASE WHEN flow_vph > 0 AND flow_origin IS DISTINCT FROM 'imputed' THEN 1 END) > 0 AS has_counted
FROM traffic
WHERE flow_vph IS NOT NULL
GROUP BY day, station_id
