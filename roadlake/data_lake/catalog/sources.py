"""Where the schema `stored` gets its rows: the files that the records publish, and the records themselves."""

import json
import re
from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from datetime import date
from operator import attrgetter

import duckdb
import polars as pl

from roadlake.data_lake.store.lake import Lake
from roadlake.data_lake.store.record import UNDATED, Record
from roadlake.data_lake.tables import storing_steps
from roadlake.data_lake.tables.table import TIMESTAMP, TableSpec

Parts = dict[str, int]  # a table's files, relative to its folder, each with the revision of the step that wrote it

_SQL_TYPES: dict[object, str] = {
    pl.String: "VARCHAR",
    pl.Float64: "DOUBLE",
    pl.Float32: "FLOAT",
    pl.Int8: "TINYINT",
    pl.Int16: "SMALLINT",
    pl.Int32: "INTEGER",
    pl.Int64: "BIGINT",
    pl.Boolean: "BOOLEAN",
    pl.Date: "DATE",
    TIMESTAMP: "TIMESTAMPTZ",
}
_VERSIONS: dict[str, pl.DataType | type[pl.DataType]] = {
    "table_name": pl.String,
    "version": pl.Int64,
    "day": pl.Date,
    "written_at": TIMESTAMP,
    "run_id": pl.String,
    "code_version": pl.String,
    "settings_hash": pl.String,
    "rows": pl.Int64,
    "step": pl.String,
    "is_current": pl.Boolean,
    "is_rollback": pl.Boolean,
    "settings": pl.String,
    "record": pl.String,
}
_FAILURES: dict[str, pl.DataType | type[pl.DataType]] = {
    "step": pl.String,
    "day": pl.Date,
    "refused": pl.Boolean,
    "message": pl.String,
    "run_id": pl.String,
    "failed_at": TIMESTAMP,
}
_EACH_PART = "FOR part IN string_split("
NO_RECORDS = "SELECT NULL::VARCHAR AS record, NULL::VARCHAR[] AS inputs, NULL::JSON AS files WHERE false"


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def versions(lake: Lake) -> pl.DataFrame:
    """A row per table of every record that was ever published, oldest first."""
    of_records: list[tuple[object, ...]] = []
    of_tables: list[tuple[int, str, int, int]] = []
    for step in storing_steps():
        history = lake.history(step)
        current = {record.day: record for record in sorted(history, key=attrgetter("number")) if record.kind != "held"}
        for record in history:
            of_tables += [(len(of_records), name, at, record.rows(name)) for name, at in record.delta_versions.items()]
            origin = (record.day, record.written_at, record.run_id, record.code_version)
            settings_hash = record.fingerprint.settings if record.fingerprint else None
            state = (record is current.get(record.day), record.kind == "rollback", json.dumps(record.settings))
            of_records.append((*origin, settings_hash, step, *state, record.name))
    own = {name: _VERSIONS[name] for name in ("table_name", "version", "rows")}
    tables = pl.DataFrame(of_tables, {"place": pl.UInt32, **own}, orient="row")
    records = pl.DataFrame(of_records, {name: _VERSIONS[name] for name in _VERSIONS if name not in own}, orient="row")
    return tables.hstack(records[tables["place"]]).select(*_VERSIONS).sort("written_at", "table_name")


def failures(lake: Lake) -> pl.DataFrame:
    rows = [tuple(getattr(failure, name) for name in _FAILURES) for failure in lake.failures()]
    return pl.DataFrame(rows, schema=_FAILURES, orient="row")


def records_from_files(lake: Lake) -> str:
    """Read only when asked for, since their inputs outnumber the days a hundred to one."""
    if not lake.exists() or not any(lake.storage.names(f"records/{step}") for step in storing_steps()):
        return NO_RECORDS
    columns = "{step: 'VARCHAR', day: 'VARCHAR', number: 'BIGINT', inputs: 'VARCHAR[]', facts: 'JSON'}"
    return (
        f"SELECT step || '/' || coalesce(day, '{UNDATED}') || '.' || number AS record, inputs, "
        f"json_extract(facts, 'files') AS files "
        f"FROM read_json({literal(_folder(lake, 'records') + '*/[0-9u]*.json')}, columns = {columns})"
    )


def records_through_polars(db: duckdb.DuckDBPyConnection, lake: Lake) -> str:
    records = (record for step in storing_steps() for record in lake.history(step))
    rows = [(record.name, record.inputs, json.dumps(record.facts.get("files"))) for record in records]
    schema = {"record": pl.String(), "inputs": pl.List(pl.String), "files": pl.String()}
    db.register("remote_records", pl.DataFrame(rows, schema, orient="row"))
    return "SELECT record, inputs, files::JSON AS files FROM remote_records"


def current_parts(lake: Lake, tables: list[TableSpec], days: Sequence[date] | None = None) -> dict[TableSpec, Parts]:
    standing = {step: _standing(lake, step, days) for step in {table.step for table in tables}}
    return {
        table: {
            part.path: record.fingerprint.revision if record.fingerprint else 0
            for record in standing[table.step]
            for part in record.parts.get(table.name, ())
        }
        for table in tables
    }


def no_rows(table: TableSpec) -> str:
    nulls = ", ".join(f'NULL::{_SQL_TYPES[dtype]} AS "{name}"' for name, dtype in _types(table).items())
    return f"SELECT {nulls} WHERE false"


def from_files(lake: Lake, table: TableSpec, parts: Parts) -> str:
    """Opens no file to learn the columns. One that a file is too old to have is NULL."""
    fields = ", ".join(
        f"'{name}': {{name: '{name}', type: '{_SQL_TYPES[dtype]}', default_value: NULL}}"
        for name, dtype in table.schema.items()
    )
    return _read(lake, table, parts, table.columns, f", schema = MAP {{{fields}}}") if parts else no_rows(table)


def from_files_for_older_readers(lake: Lake, table: TableSpec, parts: Parts) -> str:
    """DuckDB before 2.0.1 cannot be told the columns of a partitioned table, and takes those of the first file.

    So files with other columns are read apart. A step's revision rises with a new column, and one file speaks for all
    of its revision.
    """
    columns: dict[int, tuple[str, ...]] = {}
    alike: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for path, revision in parts.items():
        if revision not in columns:
            columns[revision] = _columns_in(lake, f"tables/{table.name}/{path}")
        alike[columns[revision]].append(path)
    return " UNION ALL ".join(_read(lake, table, paths, found) for found, paths in alike.items()) or no_rows(table)


def depending_on(parameter: str, select: str) -> str:
    """The same files as a function of a macro's parameter, so that DuckDB cannot open them to define the macro."""
    return select.replace(_EACH_PART, f"{_EACH_PART}left(concat({parameter}), 0) || ")


def through_polars(db: duckdb.DuckDBPyConnection, lake: Lake, table: TableSpec, parts: Parts) -> str:
    """For a lake in a bucket, which DuckDB cannot reach without an extension."""
    rows = pl.scan_parquet(
        [lake.storage.uri(f"tables/{table.name}/{part}") for part in parts],
        glob=False,
        hive_partitioning=table.daily,
        hive_schema={"day": pl.Date} if table.daily else None,
        schema=table.schema,
        missing_columns="insert",
        storage_options=lake.storage.options,
    )
    db.register(f"remote_{table.name}", rows.select(*_types(table)))
    return f"FROM remote_{table.name}"


def _columns_in(lake: Lake, key: str) -> tuple[str, ...]:
    file, options = lake.storage.uri(key), lake.storage.options
    try:
        rows = pl.scan_parquet(file, glob=False, hive_partitioning=False, storage_options=options)
        return tuple(rows.collect_schema())
    except (OSError, pl.exceptions.PolarsError) as error:
        raise OSError(f"{file} cannot be read: {error}") from error


def _read(lake: Lake, table: TableSpec, paths: Iterable[str], found: Container[str], options: str = "") -> str:
    folder = _folder(lake, f"tables/{table.name}")
    # One text for all the files parses many times quicker than a list of ten years of them.
    files = f"[{literal(folder)} || part {_EACH_PART}{literal(' '.join(paths))}, ' ')]"
    hive = "true, hive_types = {'day': DATE}" if table.daily else "false"
    columns = ", ".join(
        f'"{name}"' if name in found or name not in table.columns else f'NULL::{_SQL_TYPES[dtype]} AS "{name}"'
        for name, dtype in _types(table).items()
    )
    return f"SELECT {columns} FROM read_parquet({files}, hive_partitioning = {hive}{options})"


def _standing(lake: Lake, step: str, days: Sequence[date] | None = None) -> list[Record]:
    if undated := lake.record(step):
        return [undated]
    records = lake.records(step).values() if days is None else (lake.record(step, day) for day in days)
    return list(filter(None, records))


def _types(table: TableSpec) -> dict[str, object]:
    return {"day": pl.Date, **table.schema} if table.daily else dict(table.schema)


def _folder(lake: Lake, key: str) -> str:
    """DuckDB reads every path as a pattern, and the site's folder may hold a bracket or a star."""
    return re.sub(r"[\[*?]", r"[\g<0>]", lake.storage.uri(key)) + "/"
