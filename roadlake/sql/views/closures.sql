-- The periods in which a detector's zeros were the road's doing, and were kept: standstills, closed roads and lanes.
SELECT day, detector_id, station_id, lane, started_at, ended_at, kind, is_confirmed
FROM stored.closures
