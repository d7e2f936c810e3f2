-- `traffic_5min` on the stretches of `segments`: the rows that VMT, delay and bottlenecks are made from.
-- ts: Start of the interval: 5 minutes, or the day's step where that is longer.
-- interval_s: Seconds of the interval that lie within the day's data.
-- volume: Vehicles that passed in the interval.
-- speed_mph: The mean speed, as in `traffic_5min`.
-- vmt: Vehicle miles travelled: volume times length.
-- vht: Vehicle hours travelled: VMT over the speed while moving, plus 200 vehicles per mile and lane while standing.
-- observed_share: Fraction of the steps in which all that the station has of flow and speed was observed, not filled.
-- flow_s: Seconds of the interval that have a flow.
WITH intervals AS (
    SELECT
        day,
        station_id,
        CASE WHEN day_step_s(day) >= 300 THEN epoch_us(ts) ELSE epoch_us(ts) // 300000000 * 300000000 END AS start_us,
        (count(*) * day_step_s(day))::DOUBLE AS interval_s,
        (count(flow_vph) * day_step_s(day))::DOUBLE AS flow_s,
        -- Sums are rounded, so that they do not depend on the order in which threads add.
        round(sum(flow_vph), 6) * day_step_s(day) / 3600 AS volume,
        round(mean_speed(speed_mph, flow_vph), 6) AS moving_mph,
        round(moving_share(speed_mph, flow_vph, occupancy), 9) AS share_moving,
        count(CASE WHEN speed_mph = 0 AND flow_vph = 0 THEN 1 END) * day_step_s(day) / 3600 AS standing_h,
        avg(CASE
            WHEN coalesce(flow_origin, speed_origin) IS NULL THEN 0
            WHEN flow_origin = 'partial' OR flow_origin = 'imputed' THEN 0
            -- An empty road has no speed to observe.
            WHEN flow_vph = 0 AND speed_mph > 0 THEN 1
            WHEN speed_origin = 'partial' OR speed_origin = 'imputed' THEN 0
            ELSE 1
        END) AS observed_share
    FROM traffic
    GROUP BY 1, 2, 3
),
on_stretches AS (
    SELECT
        *,
        volume * length_mi AS vmt,
        -- Where the inventory gives no lanes, there are as many as the day's highest flow needs.
        coalesce(lanes, greatest(1, ceil(
            max(3600 * volume / nullif(flow_s, 0)) OVER (PARTITION BY day, corridor, station_id) / 2400
        ))) AS queue_lanes
    FROM intervals JOIN segments USING (station_id)
    WHERE day BETWEEN valid_from AND valid_to
)
SELECT
    day, corridor, station_id, make_timestamptz(start_us) AS ts, place, milepost, position_mi, length_mi,
    interval_s, volume,
    round(moving_mph * share_moving, 6) AS speed_mph,
    vmt,
    CASE
        WHEN standing_h = 0 THEN vmt / nullif(moving_mph, 0)
        ELSE coalesce(vmt / nullif(moving_mph, 0), 0) + 200 * queue_lanes * length_mi * standing_h
    END AS vht,
    observed_share, flow_s, gap_mi
FROM on_stretches
