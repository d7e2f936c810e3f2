"""The inventory: what each file lists, merged into one account of every station and detector over time."""

from collections.abc import Collection, Mapping
from datetime import date, timedelta

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import digest
from roadlake.data_lake.tables.ingest import (
    DETECTOR_LISTINGS,
    DETECTORS_LISTED,
    EDGE_LISTINGS,
    EDGES,
    STATION_LISTINGS,
    STATIONS,
)
from roadlake.data_lake.tables.table import TableSpec
from roadlake.tasks.ingest.copies import file_rank
from roadlake.tasks.ingest.pieces import widen
from roadlake.tasks.ingest.publish import Version, publish_if_new, rows_hash
from roadlake.tasks.shared.network import holds_on

LISTINGS = {"stations": STATION_LISTINGS, "detectors": DETECTOR_LISTINGS, "edges": EDGE_LISTINGS}
_VALIDITY = ("valid_from", "valid_to")


def update_inventory(
    site: Site, run_id: str, replaced: Collection[str], fresh: Mapping[TableSpec, list[pl.DataFrame]]
) -> None:
    """`fresh` rows take the place of those of the `replaced` files."""
    record = site.lake.record("inventory")
    if not any(fresh.values()) and not (record and set(record.facts.get("files", ())) & set(replaced)):
        return
    listings = {
        table: _replace(site.lake.read(table), replaced, fresh.get(table, []), table) for table in LISTINGS.values()
    }
    stations = _merge(listings[STATION_LISTINGS], STATIONS).with_columns(pl.col("kind").fill_null("mainline"))
    detectors = _merge(listings[DETECTOR_LISTINGS], DETECTORS_LISTED)
    kinds = stations.unique("station_id", keep="last", maintain_order=True)
    by_station = pl.col("station_id").replace_strict(kinds["station_id"], kinds["kind"], default="mainline")
    detectors = detectors.with_columns(pl.col("kind").fill_null(by_station))
    edges = listings[EDGE_LISTINGS].drop("source_file").unique().sort(pl.all())
    version = Version(site.lake.output("inventory", None))
    for table, rows in {STATIONS: stations, DETECTORS_LISTED: detectors, EDGES: edges}.items():
        version.add(table, rows)
    for table, rows in listings.items():
        version.add(table, rows, visible=False)
    draft, fingerprint = version.close(files=sorted(version.files), epochs=_epochs(stations, detectors, edges))
    publish_if_new(site, draft, fingerprint, run_id)


def _replace(old: pl.DataFrame, replaced: Collection[str], fresh: list[pl.DataFrame], table: TableSpec) -> pl.DataFrame:
    new = pl.concat([table.empty(), *(widen(rows, table) for rows in fresh)])
    goes = pl.col("source_file").is_in(list(replaced))
    if "edition" in table.columns:
        # An agency overwrites its inventory under one name. The edition before still describes the days before.
        dated = new.drop_nulls("edition")
        renewed = pl.col("source_file").is_in(dated["source_file"].implode()) & pl.col("edition").is_not_null()
        edition = pl.struct("source_file", "edition")
        goes &= ~renewed | edition.is_in(dated.select(edition).to_series().unique().implode())
    return pl.concat([old.filter(~goes), new]).sort("source_file", maintain_order=True)


def _merge(listings: pl.DataFrame, table: TableSpec) -> pl.DataFrame:
    """For each ID, the rows of the most trusted files, with their blanks filled from the others."""
    if listings.is_empty():
        return table.empty()
    key, *others = table.columns
    values = [name for name in others if name not in _VALIDITY]
    rows = _dated_by_edition(listings.with_columns(rank=file_rank(listings["source_file"])))
    rows = rows.sort(key, "trust", "valid_from", "rank", maintain_order=True)
    is_top = pl.col("trust") == pl.col("trust").max().over(key)
    spare = rows.filter(~is_top).group_by(key).agg(pl.col(values).drop_nulls().last())
    top = rows.filter(is_top).unique([key, "valid_from"], keep="last", maintain_order=True)
    filled = top.join(spare, on=key, how="left", suffix="_spare", maintain_order="left").with_columns(
        pl.col(name).fill_null(pl.col(f"{name}_spare")) for name in values
    )
    same = pl.all_horizontal(pl.col(name).eq_missing(pl.col(name).shift()) for name in (key, *values))
    follows = (pl.col("valid_from") - pl.col("valid_to").shift()) == timedelta(1)
    spell = (~(same & follows & pl.col("series").is_not_null()).fill_null(False)).cum_sum().alias("spell")
    joined = filled.group_by(spell, maintain_order=True).agg(pl.first(key, *values, "valid_from"), pl.last("valid_to"))
    return joined.select(table.columns.keys())


def _dated_by_edition(listings: pl.DataFrame) -> pl.DataFrame:
    """An edition holds from its date until the next. The earliest also holds for all days before it."""
    edition = pl.col("edition").fill_null(date.min)
    spans = listings.drop_nulls("series").select("series", edition).unique().sort("series", "edition")
    spans = spans.with_columns(
        begins=pl.when(pl.col("edition").shift().over("series").is_not_null()).then("edition"),
        ends=pl.col("edition").shift(-1).over("series") - timedelta(1),
    )
    return (
        listings.with_columns(edition)
        .join(spans, on=["series", "edition"], how="left", maintain_order="left")
        .with_columns(valid_from=pl.coalesce("valid_from", "begins"), valid_to=pl.coalesce("valid_to", "ends"))
    )


def _epochs(stations: pl.DataFrame, detectors: pl.DataFrame, edges: pl.DataFrame) -> list[list[str]]:
    """[first day, a digest of the rows that hold from then on], ascending."""
    firsts = {date.min}
    for rows in (stations, detectors):
        firsts.update(rows["valid_from"].drop_nulls(), (last + timedelta(1) for last in rows["valid_to"].drop_nulls()))
    epochs = []
    for day in sorted(firsts):
        hashes = [rows_hash(rows.filter(holds_on(day)).drop(_VALIDITY)) for rows in (stations, detectors)]
        epochs.append([str(day), digest(hashes, rows_hash(edges))])
    return epochs
