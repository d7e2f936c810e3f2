-- `traffic_5min` on the stretches of `segments`: the rows that VMT, delay and bottlenecks are made from.
-- ts: Start of the interval: 5 minutes, or the site's step where that is longer.
-- interval_s: Seconds of the interval that lie within the day's data.
-- volume: Vehicles that passed in the interval.
-- speed_mph: The harmonic mean of the steps' speeds, weighted by flow where there is any: see `mean_speed()`.
-- vmt: Vehicle miles travelled: volume times length.
-- vht: Vehicle hours travelled: VMT over speed.
-- observed_share: Fraction of the steps in which all that the station has of flow and speed was observed, not filled.
WITH intervals AS (
    SELECT
        day,
        station_id,
        CASE WHEN day_step_s(day) >= 300 THEN epoch_us(ts) ELSE epoch_us(ts) // 300000000 * 300000000 END AS start_us,
        (count(*) * day_step_s(day))::DOUBLE AS interval_s,
        -- Sums are rounded, so that they do not depend on the order in which threads add.
        round(sum(flow_vph), 6) * day_step_s(day) / 3600 AS volume,
        round(mean_speed(speed_mph, flow_vph), 6) AS speed_mph,
        avg(CASE
            WHEN coalesce(flow_origin, speed_origin) IS NULL THEN 0
            WHEN flow_origin = 'partial' OR flow_origin = 'imputed' OR speed_origin = 'imputed' THEN 0
            ELSE 1
        END) AS observed_share
    FROM traffic
    GROUP BY 1, 2, 3
)
SELECT
    day, corridor, station_id, make_timestamptz(start_us) AS ts, place, milepost, position_mi, length_mi,
    interval_s, volume, speed_mph,
    volume * length_mi AS vmt,
    vmt / nullif(speed_mph, 0) AS vht,
    observed_share
FROM intervals JOIN segments USING (station_id)
WHERE day BETWEEN valid_from AND valid_to
