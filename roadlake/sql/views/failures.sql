-- Each step whose last attempt at a day published nothing. The next success removes the row.
-- step: The step that failed.
-- day: The day that it worked on; NULL for a failure of the whole site.
-- refused: Whether the inputs are at fault, so that trying them again is pointless.
-- message: What went wrong.
-- run_id: The run that tried.
-- failed_at: When it failed.
SELECT step, day, refused, message, run_id, failed_at
FROM stored.failures
