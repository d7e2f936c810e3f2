-- An aggregate for the share of the vehicles on the road that were moving, judged by occupancy. The others stood, at a
-- speed and a flow of 0. `mean_speed` times this share is the space-mean speed of all. It is 1 without occupancies.
CREATE MACRO moving_share(speed_mph, flow_vph, occupancy) AS coalesce(
    1 - sum(CASE WHEN speed_mph = 0 AND flow_vph = 0 THEN occupancy END) / nullif(sum(occupancy), 0),
    1
)
