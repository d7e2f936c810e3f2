-- Time to drive between two mileposts of a corridor, for a departure every 5 minutes, computed as in
-- `travel_times`. It is an error if the trip runs against the traffic or leaves the corridor.
-- ts: When the vehicle leaves.
-- local_time: `ts` by the site's clock.
-- length_mi: The distance driven.
-- travel_time_min: Minutes taken, at the speed of each place when the vehicle gets there; NULL if the day's data end first, or the road is closed.
-- instant_travel_time_min: Minutes that it would take if all speeds stayed as they are at `ts`.
-- observed_share: Fraction of the distance whose speed at `ts` was observed, not filled.
CREATE MACRO trip_times(corridor_name, origin, destination, first_day := '-infinity', last_day := 'infinity') AS TABLE
WITH RECURSIVE stretches_and_gaps AS (
    SELECT station_id, place::DOUBLE AS place, valid_from, valid_to, from_milepost, to_milepost, NULL::DOUBLE AS assumed_mph
    FROM segments
    WHERE corridor = corridor_name
    UNION ALL
    SELECT
        station_id, place + 0.5, valid_from, valid_to, to_milepost,
        lead(from_milepost) OVER (PARTITION BY valid_from ORDER BY place), gap_mph
    FROM segments
    WHERE corridor = corridor_name
    QUALIFY gap_mi > 0
),
-- A leg is the part of a stretch or gap that the trip covers. A route that cannot be driven has no rows.
route AS (
    SELECT
        station_id,
        assumed_mph,
        place,
        valid_from,
        valid_to,
        greatest(0, least(greatest(from_milepost, to_milepost), greatest(origin::DOUBLE, destination::DOUBLE))
            - greatest(least(from_milepost, to_milepost), least(origin::DOUBLE, destination::DOUBLE))) AS leg_mi,
        abs(destination::DOUBLE - origin::DOUBLE) AS trip_mi,
        count_if(leg_mi > 0) OVER (inventory ORDER BY place) AS leg,
        count_if(leg_mi > 0) OVER inventory AS leg_count
    FROM stretches_and_gaps
    WINDOW inventory AS (PARTITION BY valid_from)
    QUALIFY abs(sum(leg_mi) OVER inventory - trip_mi) < 1e-6
        AND sum(to_milepost - from_milepost) OVER inventory * (destination::DOUBLE - origin::DOUBLE) > 0
),
-- A gap has its assumed speed, as long as any station has a speed.
route_traffic AS (
    SELECT
        day, ts, place, leg_mi, trip_mi, leg, leg_count,
        CASE WHEN assumed_mph IS NULL AND speed_origin NOT IN ('partial', 'imputed') THEN 1 ELSE 0 END AS is_observed,
        CASE WHEN count(speed_mph) OVER (PARTITION BY day, ts) > 0 THEN coalesce(assumed_mph, speed_mph) END AS leg_mph
    FROM traffic JOIN route USING (station_id)
    WHERE day BETWEEN first_day::DATE AND last_day::DATE AND day BETWEEN valid_from AND valid_to
),
-- A station without a speed takes that of the nearest one upstream, else downstream.
route_speeds AS (
    SELECT
        day, ts, leg_mi, trip_mi, leg, leg_count, is_observed,
        coalesce(
            last_value(leg_mph IGNORE NULLS) OVER upstream,
            first_value(leg_mph IGNORE NULLS) OVER (upstream ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING)
        ) AS nearest_mph
    FROM route_traffic
    WINDOW upstream AS (PARTITION BY day, ts ORDER BY place)
),
-- A closed road cannot be driven, unless it is blocked: then the vehicle waits in the standing queue.
closed_steps AS (
    SELECT DISTINCT started_at, ended_at
    FROM closures JOIN route USING (station_id)
    WHERE kind = 'closure' AND leg_mi > 0
        AND day BETWEEN first_day::DATE AND last_day::DATE AND day BETWEEN valid_from AND valid_to
),
impassable_steps AS (
    SELECT ts
    FROM route_speeds JOIN closed_steps ON started_at <= ts AND ts < ended_at
    WHERE leg_mi > 0
    GROUP BY ts
    HAVING min(nearest_mph) > 0
),
-- A cell is one leg during one step. A vehicle waits where the speed is 0, and otherwise drives at 1 mph or more.
cells AS MATERIALIZED (
    SELECT
        day, ts, leg_mi, trip_mi, leg, leg_count, is_observed,
        epoch_us(ts) // 1000000 AS start_s,
        CASE
            WHEN ts IN (FROM impassable_steps) THEN NULL
            WHEN nearest_mph = 0 THEN 1e-6
            WHEN nearest_mph < 1 THEN 1
            ELSE nearest_mph
        END AS cell_mph,
        start_s % 300 < day_step_s(day) AS is_departure
    FROM route_speeds
    WHERE leg_mi > 0
),
-- Each round takes a vehicle to the end of its leg or of its step, whichever comes first. Times are seconds since it left.
driving(day, ts, leg, start_s, elapsed_s, driven_mi, arrived) AS (
    SELECT day, ts, leg, start_s, 0::DOUBLE, 0::DOUBLE, false FROM cells WHERE leg = 1 AND is_departure
    UNION ALL
    SELECT
        day,
        ts,
        leg + finishes_leg::INT,
        start_s + CASE WHEN finishes_leg THEN 0 ELSE day_step_s(day) END,
        least(leg_end_s, step_end_s),
        CASE WHEN finishes_leg THEN 0 ELSE driven_mi + (step_end_s - elapsed_s) * cell_mph / 3600 END,
        finishes_leg AND leg = leg_count
    FROM (
        SELECT
            driving.*, cell_mph, leg_count,
            start_s + day_step_s(day) - epoch(driving.ts) AS step_end_s,
            elapsed_s + 3600 * (leg_mi - driven_mi) / cell_mph AS leg_end_s,
            leg_end_s <= step_end_s + 1e-6 AS finishes_leg
        FROM driving JOIN cells USING (day, leg, start_s)
        WHERE cell_mph IS NOT NULL
    )
)
SELECT
    day,
    ts,
    local_time(ts) AS local_time,
    any_value(trip_mi) AS length_mi,
    round(any_value(elapsed_s) / 60, 6) AS travel_time_min,
    round(60 * sum(leg_mi / CASE WHEN cell_mph < 1 THEN 1 ELSE cell_mph END), 6) AS instant_travel_time_min,
    round(weighted_avg(is_observed, leg_mi), 6) AS observed_share
FROM cells LEFT JOIN (SELECT day, ts, elapsed_s FROM driving WHERE arrived) USING (day, ts)
WHERE is_departure
GROUP BY day, ts
-- This part never gives a row. It raises the error for a route that cannot be driven.
UNION ALL
SELECT NULL, NULL, NULL, NULL, NULL, NULL, NULL
FROM (SELECT count(*) AS stretches FROM route)
WHERE CASE WHEN stretches = 0 THEN error(concat(
    'No corridor named "', corridor_name, '" leads from milepost ', origin, ' to ', destination,
    '. See the view `segments`.'
)) ELSE false END
ORDER BY ts
