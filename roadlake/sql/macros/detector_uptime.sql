-- How often each detector could be used, the worst first. Only days that `prepare` published count.
-- days: Days on which it was expected.
-- good_days: Days with the status `good`.
-- suspect_days: Days with the status `suspect`.
-- bad_days: Days with the status `bad`.
-- no_data_days: Days with the status `no_data`.
-- uptime: Fraction of the days on which it was `good` or `suspect`.
-- usable_hours: Time covered by those days' readings, without their masked share.
-- last_usable_day: The last such day; NULL if there is none.
CREATE MACRO detector_uptime(first_day := '-infinity', last_day := 'infinity') AS TABLE
SELECT
    detector_id,
    arg_max(station_id, day) AS station_id,
    arg_max(lane, day) AS lane,
    count(*) AS days,
    count(*) FILTER (status = 'good') AS good_days,
    count(*) FILTER (status = 'suspect') AS suspect_days,
    count(*) FILTER (status = 'bad') AS bad_days,
    count(*) FILTER (status = 'no_data') AS no_data_days,
    (good_days + suspect_days) / days AS uptime,
    round(coalesce(sum(reported_hours * (1 - coalesce(masked_share, 0))) FILTER (status IN ('good', 'suspect')), 0), 7)
        AS usable_hours,
    max(day) FILTER (status IN ('good', 'suspect')) AS last_usable_day
FROM detector_summary
WHERE day BETWEEN first_day::DATE AND last_day::DATE
GROUP BY detector_id
ORDER BY uptime, usable_hours, detector_id
