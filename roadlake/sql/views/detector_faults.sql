-- The faults that showed only beside other detectors or earlier days: miscounts, biased speeds, copies and swaps.
SELECT day, detector_id, station_id, lane, started_at, ended_at, symptom, masked, ratio, reason
FROM stored.detector_faults
