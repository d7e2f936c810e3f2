-- Time to drive each corridor from its first station to its last, for a departure at every step.
-- local_time: `ts` by the site's clock.
SELECT day, corridor, ts, length_mi, travel_time_min, instant_travel_time_min, observed_share,
    local_time(ts) AS local_time
FROM stored.travel_times
