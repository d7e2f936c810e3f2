-- The type of every day, from the site's first day of data to a week after its last. The steps use the same types, and
-- treat a holiday as a Sunday.
-- day: A local date.
-- day_type: `weekday`, `saturday`, `sunday` or `holiday`. A holiday is `holiday` on any day of the week.
-- holiday: The holiday's name, which is `Listed in the settings` for a date of `forecast.holidays`; NULL on other days.
SELECT
    day,
    CASE
        WHEN holiday IS NOT NULL THEN 'holiday'
        WHEN isodow(day) = 6 THEN 'saturday'
        WHEN isodow(day) = 7 THEN 'sunday'
        ELSE 'weekday'
    END AS day_type,
    holiday
FROM stored.calendar
