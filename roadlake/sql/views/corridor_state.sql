-- Speed, density and flow in every cell between a corridor's first and last station, by the chosen method.
-- They are NULL in a gap of `segments`, except where probes reported.
SELECT day, corridor, milepost, ts, speed_mph, speed_sd_mph, density_vpmpl, flow_vph, method
FROM stored.corridor_state
