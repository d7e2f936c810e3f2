-- Each detector's status on each day, with the reason.
SELECT day, detector_id, station_id, lane, status, reason, masked_share
FROM stored.detector_health
