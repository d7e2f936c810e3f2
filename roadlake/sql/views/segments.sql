-- The stretch of road that each mainline station stands for: half-way to its neighbours, and no further than the
-- corridor's end stations. A row holds for as long as the inventory stays the same.
-- corridor: One direction of one road. A name that covers both directions is split in two.
-- station_id: The station, as in `stations`.
-- valid_from: First day on which the row holds.
-- valid_to: Last day on which the row holds.
-- place: The station's rank in driving order, from 1.
-- position_mi: Miles from the corridor's first station.
-- from_milepost: Where a driver enters the stretch.
-- to_milepost: Where a driver leaves it.
-- length_mi: Its length.
WITH listed AS (
    SELECT * REPLACE (
        coalesce(valid_from, DATE '0001-01-01') AS valid_from, coalesce(valid_to, DATE '9999-12-31') AS valid_to
    )
    FROM stations
),
change_days AS (
    SELECT DISTINCT unnest([valid_from, valid_to + 1]) AS since FROM listed
),
periods AS (
    SELECT since, lead(since) OVER (ORDER BY since) - 1 AS until FROM change_days
),
-- The inventory row that holds for each station, in each period between two changes.
valid_in_period AS (
    SELECT * FROM listed JOIN periods ON since BETWEEN valid_from AND valid_to
    QUALIFY row_number() OVER (PARTITION BY since, station_id ORDER BY valid_from DESC) = 1
),
-- The next three expressions name and orient the corridors, as tasks/shared/network.py does for the steps.
with_road AS (
    SELECT *, coalesce(corridor, CASE WHEN count(corridor) OVER (PARTITION BY since) = 0 THEN 'unnamed' END) AS road
    FROM valid_in_period
),
with_one_way_road AS (
    SELECT * REPLACE (
        CASE WHEN direction IS NOT NULL AND min(direction) OVER same_road < max(direction) OVER same_road
            THEN road || ' (' || direction || ')' ELSE road END AS road
    )
    FROM with_road
    WINDOW same_road AS (PARTITION BY since, road)
),
oriented AS (
    SELECT *, CASE WHEN bool_or(direction = 'decreasing') OVER (PARTITION BY since, road) THEN -1 ELSE 1 END AS sign
    FROM with_one_way_road
    WHERE road IS NOT NULL AND milepost IS NOT NULL
)
SELECT
    road AS corridor,
    station_id,
    since AS valid_from,
    until AS valid_to,
    row_number() OVER driving AS place,
    milepost,
    sign * milepost - first_value(sign * milepost) OVER driving AS position_mi,
    (milepost + coalesce(lag(milepost) OVER driving, milepost)) / 2 AS from_milepost,
    (milepost + coalesce(lead(milepost) OVER driving, milepost)) / 2 AS to_milepost,
    abs(to_milepost - from_milepost) AS length_mi
FROM oriented
WHERE coalesce(kind, 'mainline') = 'mainline'
WINDOW driving AS (PARTITION BY since, road ORDER BY sign * milepost, station_id)
QUALIFY min(milepost) OVER (PARTITION BY since, road) < max(milepost) OVER (PARTITION BY since, road)
