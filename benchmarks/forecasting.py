"""What the forecast benchmarks share: sites, a replay of the days after a model, and errors against raw values."""

from datetime import date, timedelta
from pathlib import Path

import polars as pl

from roadlake.data_lake.catalog.query import query
from roadlake.data_lake.site import Site
from tests.support.sites import SHARED_DATA, make_site, run_steps

PEMSD7_LAST_LEARNED = date(2012, 5, 30)


def pemsd7_site(folder: Path, forecast_settings: str, ids: list[str] | None = None) -> tuple[Site, pl.DataFrame]:
    """The prepared site, and its readings as station_id, ts and outcome."""
    wide = pl.read_csv(SHARED_DATA / "pemsd7" / "speed_mph.csv.gz", try_parse_dates=True, infer_schema_length=None)
    readings = wide.unpivot(ids, index="timestamp", variable_name="station_id", value_name="speed_mph")
    stations = pl.read_csv(SHARED_DATA / "pemsd7" / "stations.csv", infer_schema=False)
    files = {"inbox/speeds.parquet": readings, "stations.csv": stations.join(readings, on="station_id", how="semi")}
    site = make_site(folder, files, f"step_s = 300\n[forecast]\n{forecast_settings}", "America/Los_Angeles")
    run_steps(site, "ingest", "prepare")
    ts = pl.col("timestamp").dt.replace_time_zone(site.settings.timezone).dt.convert_time_zone("UTC")
    return site, readings.select("station_id", ts=ts.dt.cast_time_unit("us"), outcome="speed_mph")


def replay(site: Site, last_learned: date, variable: str) -> pl.DataFrame:
    """Every stored method's forecasts of a variable, on the days after `last_learned`."""
    run_steps(site, "forecast", first=last_learned + timedelta(1), last=site.lake.days("prepare")[-1])
    name, unit = variable.split("_")
    return query(
        site,
        f"SELECT method, station_id, ts, issued_at, horizon_min, interval_s, {name}_method AS source, "
        f"{variable} AS value, {name}_p10_{unit} AS low, {name}_p90_{unit} AS high "
        f"FROM forecasts_by_method WHERE {variable} IS NOT NULL",
    ).with_columns(pl.col("ts", "issued_at").dt.convert_time_zone("UTC"))


def errors_by_horizon(forecasts: pl.DataFrame, outcomes: pl.DataFrame, *rivals: str) -> pl.DataFrame:
    """Mean absolute errors, on the same rows, of each method, of persistence and of the `rivals` among the columns."""
    last = outcomes.select("station_id", before="ts", persistence="outcome")
    error = {name: (pl.col(name) - pl.col("outcome")).abs().mean() for name in ("value", "persistence", *rivals)}
    return (
        forecasts.lazy()
        .with_columns(before=pl.col("issued_at") - pl.duration(seconds="interval_s"))
        .join(outcomes.lazy(), on=["station_id", "ts"])
        .join(last.lazy(), on=["station_id", "before"])
        .drop_nulls(list(error))
        .group_by("method", "horizon_min")
        .agg(
            mae=error.pop("value"),
            **error,
            coverage=pl.col("outcome").is_between("low", "high").mean(),
            width=(pl.col("high") - pl.col("low")).mean(),
        )
        .sort("method", "horizon_min")
        .collect()
    )
