-- Every run, also one that wrote nothing or failed at its start.
-- run_id: The run, as `versions` and `failures` name it.
-- started_at: When it started.
-- ended_at: When it ended; NULL while it runs. After a power cut, when it was found to have ended.
-- outcome: `succeeded`, `nothing_to_do`, `no_data`, `failed`, `timed_out`, `killed`, `cancelled` or `running`.
-- message: What went wrong, which days were computed, or why there was nothing to do.
-- name: What was run: `nightly`, `backfill`, a branch, or `run` for the command.
SELECT run_id, started_at, ended_at, outcome, message, name
FROM stored.runs
