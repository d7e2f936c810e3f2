"""The table of events.csv: what the agency knows about its detectors and its roads."""

import polars as pl

from roadlake.data_lake.tables.table import Column, TableSpec, instant, integer, number, text

LISTED_EVENTS = TableSpec(
    "listed_events",
    "events",
    {
        "event_id": text("The same on every day of the event. That of a listed event follows from its row's values."),
        "kind": text(
            "`bad_data`, `good_data`, `count_factor`, `closure`, `incident`, `work_zone`, `weather` or `special_event`."
        ),
        "started_at": instant("When it began, which may be on an earlier day."),
        "ended_at": instant("When it ended, which may be on a later day. NULL if it is still going."),
        "first_day": Column(pl.Date, "The first local date that it touches."),
        "last_day": Column(pl.Date, "The last local date that it touches. NULL if it is still going."),
        "detector_id": text("The detector, if it concerns only one."),
        "station_id": text("The station, if one is named."),
        "corridor": text("The corridor, if one is named. With no corridor, station or detector, it is site-wide."),
        "from_milepost": number("One end of the stretch, or the place.", 4),
        "to_milepost": number("The other end of the stretch.", 4),
        "lane": integer("The lane, counted from the left. NULL for all lanes."),
        "factor": number("What a `count_factor` multiplies counts by."),
        "note": text("The agency's own words."),
        "source_file": text("The file, relative to inbox/."),
        "line": Column(pl.Int64, "Its line in that file."),
    },
    daily=False,
)
