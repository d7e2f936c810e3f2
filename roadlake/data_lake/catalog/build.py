"""Fills a DuckDB database with the views. The schema `stored` holds one plain view per table of the lake."""

import re
from collections.abc import Iterable, Sequence
from datetime import date

import duckdb

from roadlake.data_lake.catalog import sources
from roadlake.data_lake.catalog.sources import literal
from roadlake.data_lake.catalog.views import (
    CONSTANTS,
    TABLE_MACRO,
    Definition,
    column_docs,
    definitions,
    with_all_they_use,
)
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables import all_tables

# Nothing is ever fetched: a missing extension is an error, not a download.
OFFLINE: dict[str, str | bool | int | float | list[str]] = {"autoinstall_known_extensions": False}

_COPIED = {"versions": sources.versions, "failures": sources.failures}  # into the database, as tables


def create_views(db: duckdb.DuckDBPyConnection, site: Site) -> None:
    """Every view and macro, in a form that other processes can open or attach."""
    lake, constants = site.lake, _constants(site, CONSTANTS)
    parts = sources.current_parts(lake, list(all_tables().values()))
    selects = {table.name: sources.from_files_for_older_readers(lake, table, its) for table, its in parts.items()}
    selects["records"] = sources.records_from_files(lake)
    _define(db, site, list(definitions().values()), constants, selects)
    if lake.is_remote:
        selects = {name: sources.depending_on("last_day", select) for name, select in selects.items()}
    for one in definitions().values():
        if one.kind == "macro":
            db.execute(_self_contained(one, constants, selects))


def create_some_views(
    db: duckdb.DuckDBPyConnection, site: Site, names: Iterable[str], days: Sequence[date] | None = None
) -> None:
    """Quickly, and for this connection only: those of `names` that exist, over every day or just the given ones."""
    lake, names = site.lake, set(names)
    wanted = with_all_they_use(names)
    constants = {name for name in CONSTANTS if name in names or any(f"{name}(" in one.sql for one in wanted)}
    read = names.union(*(one.tables for one in wanted))
    remote = lake.is_remote
    parts = sources.current_parts(lake, [table for name, table in all_tables().items() if name in read], days)
    selects = {
        table.name: sources.through_polars(db, lake, table, its)
        if remote and its
        else sources.from_files(lake, table, its)
        for table, its in parts.items()
    }
    if "records" in read:
        listed = remote or lake.is_past  # DuckDB would read every record in the folder
        selects["records"] = sources.records_through_polars(db, lake) if listed else sources.records_from_files(lake)
    _define(db, site, wanted, _constants(site, constants), selects)


def comment_views(db: duckdb.DuckDBPyConnection) -> None:
    """Needs them all. DuckDB keeps no comments on a macro's columns, so those join the macro's own."""
    listed = "SELECT table_name, list(column_name) FROM duckdb_columns() WHERE schema_name = 'main' GROUP BY 1"
    columns = dict(db.execute(listed).fetchall())
    comments = {f"MACRO {name}": doc for name, doc in CONSTANTS.items()}
    for name, one in definitions().items():
        if one.kind == "macro":
            own = (f"{column}: {doc}" for column, doc in one.own_column_docs.items())
            comments[f"MACRO {'TABLE' * one.has_rows} {name}"] = " ".join([one.doc, *own])
        else:
            docs = column_docs(one)
            comments[f"VIEW {name}"] = one.doc
            comments |= {f'COLUMN {name}."{column}"': docs[column] for column in columns[name] if column in docs}
    db.execute(";".join(f"COMMENT ON {what} IS {literal(doc)}" for what, doc in comments.items()))


def _constants(site: Site, names: Iterable[str]) -> dict[str, str]:
    """As SQL."""
    values = {"site_timezone": literal(site.settings.timezone), "site_step_s": str(site.settings.step_s)}
    if "newest_day" in names:
        days = site.lake.days("prepare")
        values["newest_day"] = f"DATE '{days[-1]}'" if days else "NULL::DATE"
    return values


def _define(
    db: duckdb.DuckDBPyConnection,
    site: Site,
    wanted: list[Definition],
    constants: dict[str, str],
    selects: dict[str, str],
) -> None:
    db.execute("CREATE SCHEMA stored")
    for name in sorted(_COPIED.keys() & {name for one in wanted for name in one.tables}):
        db.from_arrow(_COPIED[name](site.lake).to_arrow()).create(f"stored.{name}")
    # To define a view, DuckDB looks up every file behind it. So the views are defined on empty stand-ins.
    empty = {name: sources.no_rows(table) for name, table in all_tables().items()} | {"records": sources.NO_RECORDS}
    filled = [name for name, select in selects.items() if select != empty[name]]
    # A bucket is out of reach without an extension. Elsewhere nothing is deferred, since DuckDB 1.4 cannot read that.
    deferred = "WITH (DEFER_BINDING)" if site.lake.is_remote else ""
    statements = [
        *(f"CREATE MACRO {name}() AS {value}" for name, value in constants.items()),
        *(f"CREATE VIEW stored.{name} AS {empty[name]}" for name in selects),
        *(f"CREATE VIEW {one.name} AS {one.sql}" if one.kind == "view" else one.sql for one in wanted),
        *(f"CREATE OR REPLACE VIEW stored.{name} {deferred} AS {selects[name]}" for name in filled),
    ]
    for statement in statements:
        db.execute(statement)


def _self_contained(macro: Definition, constants: dict[str, str], selects: dict[str, str]) -> str:
    """The macro with all that it reads spelled out.

    DuckDB resolves a view's names in the view's database, but a macro's in the caller's, so a macro that named our
    views would fail once the file is attached to another database.
    """
    *used, _ = with_all_they_use([macro.name])

    def spelled_out(sql: str) -> str:
        sql = re.sub(r"\bstored\.", "stored_", sql)
        for called in (one.name for one in used if one.kind == "macro"):
            sql = re.sub(rf"\b{called}\([\w, ]*\)", called, sql)
        return re.sub(rf"\b({'|'.join(constants)})\(\)", lambda call: f"({constants[call[1]]})", sql)

    head, *body = map(spelled_out, TABLE_MACRO.split(macro.sql.replace("CREATE", "CREATE OR REPLACE", 1), 1))
    if not body:
        return head
    parts = {f"stored_{name}": selects[name] for one in (*used, macro) for name in one.tables}
    parts |= {one.name: spelled_out(TABLE_MACRO.split(one.sql, 1)[-1]) for one in used}
    common = ", ".join(f"{name} AS NOT MATERIALIZED ({sql})" for name, sql in parts.items())
    return f"{head} AS TABLE WITH {common} FROM ({body[0]})"
