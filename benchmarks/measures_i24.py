"""Measures on I-24, against the raw files.

The three mornings go through `ingest`, `prepare`, `impute` and `report` with the defaults. The plain calculation reads
the published files and shares no code with them. Its VMT is each lane's count times the station's half-way length.
Its trips leave every 5 minutes and move in steps of one second, at the flow-weighted harmonic mean of the lanes' speeds
at the nearest station; a missing row repeats the one before. The last two columns are the same trips by the macro
`trip_times()`, and the instantaneous travel time as a baseline. The file of 2024-07-08 lacks 13 steps, which only the
pipeline fills.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks.harness import Section
from roadlake.data_lake.catalog.query import query
from tests.support.sites import I24_SOURCE, SHARED_DATA, i24_files, make_site, run_steps

STEP_S = 30
LIMIT_PCT = 6


def plain_calculation(path: Path) -> tuple[float, pl.DataFrame]:
    """The day's VMT, and the minutes of a trip by its departure in epoch seconds."""
    raw = pl.read_csv(path, infer_schema_length=None)
    markers = np.unique(raw["milemarker"])[::-1]
    position_mi = markers[0] - markers
    borders_mi = (position_mi[:-1] + position_mi[1:]) / 2
    length_mi = np.diff([0, *borders_mi, position_mi[-1]])
    station = np.searchsorted(-markers, -raw["milemarker"].to_numpy())
    volume, speed = (raw.select(f"lane{n}_{what}" for n in range(1, 5)).to_numpy() for what in ("volume", "speed"))
    vmt = float(np.nansum(volume, axis=1) @ length_mi[station])

    seconds = raw["time_unix_fix"].to_numpy().astype(int)
    step = (seconds - seconds.min()) // STEP_S
    weight = np.where(speed > 0, volume, np.nan)
    field = np.full((step.max() + 1, len(markers)), np.nan)
    with np.errstate(invalid="ignore"):
        field[step, station] = np.nansum(weight, axis=1) / np.nansum(weight / speed, axis=1)
    field = (
        pl.DataFrame(field, nan_to_null=True).fill_null(strategy="forward").fill_null(strategy="backward").to_numpy()
    )

    trips = []
    for departure in range(-(-seconds.min() // 300) * 300, seconds.max(), 300):
        clock = departure
        at_mi = 0.0
        while at_mi < position_mi[-1] and clock < seconds.max() + STEP_S:
            at_mi += field[(clock - seconds.min()) // STEP_S, np.searchsorted(borders_mi, at_mi)] / 3600
            clock += 1
        if at_mi >= position_mi[-1]:
            trips.append((departure, (clock - departure) / 60))
    return vmt, pl.DataFrame(trips, ["departure", "plain"], orient="row")


def run(section: Section) -> None:
    with TemporaryDirectory() as folder:
        site = make_site(Path(folder), i24_files(), I24_SOURCE)
        run_steps(site, "ingest", "prepare", "impute", "report")
        vmt = dict(query(site, "SELECT day::VARCHAR, vmt FROM vmt_daily").rows())
        pipeline_trips = query(
            site,
            """SELECT epoch(ts)::BIGINT AS departure, t.travel_time_min AS stored, c.travel_time_min AS by_macro,
                t.instant_travel_time_min AS instant
            FROM travel_times t JOIN trip_times('I-24 WB', 70.09, 53.3) c USING (ts)""",
        )
    rows = []
    for path in sorted((SHARED_DATA / "i24").glob("2024-*.csv")):
        plain_vmt, trips = plain_calculation(path)
        off = trips.join(pipeline_trips, "departure").select((pl.all() / pl.col("plain") - 1).abs() * 100)
        mean = off.mean().row(0, named=True)
        worst = off["stored"].max()
        vmts = (vmt[path.stem], plain_vmt, 100 * abs(vmt[path.stem] / plain_vmt - 1))
        rows.append((path.stem, *vmts, off["stored"].count(), mean["stored"], worst, mean["by_macro"], mean["instant"]))
    trip_columns = ("trips", "mean off, %", "worst off, %", "`trip_times()` mean off, %", "instantaneous mean off, %")
    section.table(("day", "VMT", "plain VMT", "off, %", *trip_columns), rows)
    section.target("VMT off on the worst day, %", max(row[3] for row in rows), at_most=LIMIT_PCT)
    section.target("worst trip off, %", max(row[6] for row in rows), at_most=LIMIT_PCT)
