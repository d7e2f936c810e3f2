"""Writes dictionary.md from the SQL files and table declarations that also give DuckDB its comments."""

from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb

from roadlake.data_lake.catalog.query import connect
from roadlake.data_lake.catalog.views import CONSTANTS, Definition, column_docs, definitions
from roadlake.data_lake.settings import Settings
from roadlake.data_lake.site import Site

INTRODUCTION = """# Data dictionary

Every view and macro of `traffic.duckdb`. `make docs` writes this page from the same source as the
comments inside DuckDB, which `duckdb_views()`, `duckdb_columns()` and `duckdb_functions()` show.
[Measures](measures.md) has the definitions, and [recipes](recipes.md) has queries to start from.

`day` is the site's local date; filter on it, and only those days' files are read. Times are `TIMESTAMPTZ`, and
`local_time` is a plain `TIMESTAMP` by the site's clock. Missing is `NULL`, never NaN or -1. The schema `stored` is
internal, and may change."""

REQUIRED_ARGUMENTS = {"trip_times": "'', 0, 1"}


def cell(text: str) -> str:
    return text.replace("|", "\\|")


def entry(db: duckdb.DuckDBPyConnection, one: Definition) -> str:
    if one.kind == "view":
        lines, source = [f"### `{one.name}`", "", one.doc], one.name
    else:
        lines = [f"### `{one.name}()`", "", f"`{one.signature}`", "", one.doc]
        source = f"{one.name}({REQUIRED_ARGUMENTS.get(one.name, '')})"
    if one.has_rows:
        docs = column_docs(one)
        lines += ["", "| column | type | meaning |", "| --- | --- | --- |"]
        for name, kind, *_ in db.execute(f"DESCRIBE FROM {source}").fetchall():
            lines.append(
                f"| `{name}` | {kind.replace('TIMESTAMP WITH TIME ZONE', 'TIMESTAMPTZ')} | {cell(docs[name])} |"
            )
    return "\n".join(lines)


def contents(ordered: list[Definition]) -> str:
    def links(kind: str, suffix: str) -> str:
        return ", ".join(f"[`{one.name}{suffix}`](#{one.name})" for one in ordered if one.kind == kind)

    return f"**Views:** {links('view', '')}\n\n**Macros:** {links('macro', '()')}"


def page() -> str:
    ordered = sorted(definitions().values(), key=lambda one: one.name)
    with TemporaryDirectory() as folder, connect(Site.open(folder, Settings(timezone="UTC")), definitions()) as db:
        views, macros = ([entry(db, one) for one in ordered if one.kind == kind] for kind in ("view", "macro"))
    constants = "\n".join(f"- `{name}()`: {doc}" for name, doc in CONSTANTS.items())
    return (
        "\n\n".join(
            [INTRODUCTION, contents(ordered), "## Views", *views, "## Macros", *macros, "## Constants", constants]
        )
        + "\n"
    )


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), "utf-8")
