"""A site on disk: its settings, raw files, stored tables and database.

Start with site.py. `Site.open(path)` gives the object through which the steps reach everything else.

- settings/: the content of roadlake.toml.
- readers/: parses raw files in each supported format.
- suggest/: guesses the `[[source]]` block for a table in no known format.
- tables/: declares the stored tables and their columns.
- store/: writes, publishes and reads the versions of those tables.
- road_layout/: where the inventory puts each station, with its evident mistakes corrected.
- catalog/: builds the DuckDB views over the published files.
- calendar.py, events.py: the site's holidays, and the kinds of event that events.csv may list.
- time_zones.py: the one source of offsets from UTC.
- newest_day.py: tells real days of data from stray rows.
- gate.py: the quality gate, which can refuse a day.
- runs.py: the record of every run, and how it ended.
- install_cache.py: keeps files that are slow to make and the same for every site.
- lock.py: allows one writer per site.
- errors.py: the errors that a user sees without a traceback.
"""
