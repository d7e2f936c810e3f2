-- A `TIMESTAMPTZ` by the site's clock, whatever the session's time zone and however old the DuckDB:
-- `hour(local_time(ts))`. It knows the clock changes from 1970 to 2099.
CREATE MACRO local_time(moment) AS make_timestamp(
    epoch_us(moment::TIMESTAMPTZ) + 1000000 * site_clock_offsets_s()[
        site_clock_period(moment)
        + (epoch_us(moment::TIMESTAMPTZ) >= 1000000 * site_clock_changes_s()[site_clock_period(moment)])::INTEGER
    ]
)
