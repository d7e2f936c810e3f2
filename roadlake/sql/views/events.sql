-- The events of events.csv, with a row for each day that an event touches. One that is still going reaches to the
-- newest day.
-- source: `listed`: it is a row of events.csv.
-- delay_veh_h: The delay that it caused on that day. NULL if that is not known.
WITH listed AS (
    SELECT DISTINCT
        * EXCLUDE (source_file, line),
        first_day + unnest(range(coalesce(last_day, greatest(first_day, newest_day())) - first_day + 1))::INTEGER AS day
    FROM stored.listed_events
)
SELECT day, event_id, 'listed' AS source, kind, corridor, station_id, lane, from_milepost, to_milepost, started_at,
    ended_at, NULL::DOUBLE AS delay_veh_h, note, detector_id, factor
FROM listed
