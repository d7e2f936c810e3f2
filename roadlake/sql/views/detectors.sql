-- Every detector that is listed in the inventory or has sent a reading, as last known.
SELECT detector_id, station_id, lane, kind, in_station_total, role, field_ft
FROM (
    SELECT detector_id, station_id, lane, kind, in_station_total, role, field_ft, valid_from AS since,
        false AS has_reported
    FROM stored.detectors_listed
    UNION ALL
    SELECT detector_id, station_id, lane, kind, in_station_total, role, field_ft, day, true
    FROM stored.detectors_seen
)
QUALIFY row_number() OVER (PARTITION BY detector_id ORDER BY since DESC NULLS LAST, has_reported DESC) = 1
