-- Every raw file that has been read, with counts of its rows. A file stays listed after it leaves inbox/.
SELECT source_file, format, sha256, rows, rejected, empty, error
FROM stored.source_files
