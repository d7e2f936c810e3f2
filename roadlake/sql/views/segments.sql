-- The stretch of road that each mainline station stands for: half-way to its neighbours, and no further than the
-- corridor's end stations. Between stations over 5 miles apart lies a gap, which none stands for. Mistakes in the
-- inventory are corrected as `inventory_issues` says. A row holds for as long as the inventory stays the same.
-- length_mi: The length of the stretch.
SELECT
    corridor, station_id, valid_from, valid_to, place::BIGINT AS place, milepost, position_mi, from_milepost,
    to_milepost, abs(to_milepost - from_milepost) AS length_mi, gap_mi, gap_mph, lanes
FROM stored.placements
WHERE place IS NOT NULL
QUALIFY max(position_mi) OVER (PARTITION BY valid_from, corridor) > 0
