-- Each detector's usable values, on the regular grid.
SELECT day, detector_id, ts, station_id, lane, flow_vph, occupancy, speed_mph, saturation, speed_method,
    coifman_speed_mph, gap_s, flow_method
FROM stored.lane_traffic
