-- An aggregate for the space-mean speed, which is the harmonic mean weighted by flow. Use it in place of `avg` with
-- `GROUP BY`. A speed without a count carries no weight beside one that has a count. If none has a count, all weigh the
-- same. A speed of 0 carries no weight, and the mean is 0 only if all speeds are.
CREATE MACRO mean_speed(speed_mph, flow_vph) AS coalesce(
    -- The same rule as models/means.py, with its three cases written out: some counts, no counts, only zero speeds.
    sum(CASE WHEN speed_mph > 0 THEN flow_vph ELSE 0 END) / nullif(sum(flow_vph / nullif(speed_mph, 0)), 0),
    1 / avg(1 / nullif(speed_mph, 0)),
    max(speed_mph)
)
