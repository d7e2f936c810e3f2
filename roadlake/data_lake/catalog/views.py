"""The views and macros in sql/, with what their header comments say of them.

A file opens with `-- ` lines: those of the form `-- column: text` describe a column, the others the view.
A column without such a line is described by the stored tables and views that the SQL reads.
A table macro has the parameters `first_day` and `last_day`.
A macro may read views and constants, and hand its own parameters to a table macro that has the same names for them.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property
from graphlib import TopologicalSorter
from importlib.resources import files
from itertools import takewhile
from typing import Literal

from roadlake.data_lake.tables import all_tables
from roadlake.data_lake.tables.table import DAY

TABLE_MACRO = re.compile(r"\bAS\s+TABLE\b")

# Macros without arguments, whose values `build` fills in.
CONSTANTS = {
    "site_timezone": "The site's time zone.",
    "site_step_s": "The site's step, in seconds.",
    "newest_day": "The newest day that `prepare` has published, as in `WHERE day = newest_day()`.",
}


@dataclass(frozen=True, eq=False)
class Definition:
    name: str
    kind: Literal["view", "macro"]
    sql: str  # a view's SELECT, or a macro's whole CREATE statement
    doc: str
    own_column_docs: dict[str, str]

    @property
    def tables(self) -> list[str]:
        """The stored tables that it reads directly."""
        return re.findall(r"\bstored\.(\w+)", self.sql)

    @property
    def has_rows(self) -> bool:
        """False for a scalar macro."""
        return self.kind == "view" or TABLE_MACRO.search(self.sql) is not None

    @property
    def signature(self) -> str:
        """How to call it, with the arguments' defaults."""
        call = re.search(r"CREATE MACRO (.*?\))\s+AS\b", self.sql, re.S)
        return re.sub(r"\s*\n\s*", "", call[1]) if call else self.name

    def uses(self, other: "Definition") -> bool:
        return other is not self and other.name in (self._called if other.kind == "macro" else self._read)

    @cached_property
    def _called(self) -> set[str]:
        return set(re.findall(r"(\w+)\(", self.sql))

    @cached_property
    def _read(self) -> set[str]:
        return set(re.findall(r"\b(?:FROM|JOIN)\s+(\w+)", self.sql))


@cache
def definitions() -> dict[str, Definition]:
    """Each after those that it uses."""
    found = [*_read("view"), *_read("macro")]
    order = TopologicalSorter({one.name: [other.name for other in found if one.uses(other)] for one in found})
    by_name = {one.name: one for one in found}
    return {name: by_name[name] for name in order.static_order()}


def with_all_they_use(names: Iterable[str]) -> list[Definition]:
    """Those of the names that are defined, and all that they rest on, each after those that it uses."""
    named = set(names)
    wanted: list[Definition] = []
    for one in reversed(definitions().values()):
        if one.name in named or any(user.uses(one) for user in wanted):
            wanted.append(one)
    return wanted[::-1]


def column_docs(definition: Definition) -> dict[str, str]:
    docs = {"day": DAY.doc}
    for used in filter(definition.uses, definitions().values()):
        docs |= column_docs(used)
    for table in filter(None, map(all_tables().get, reversed(definition.tables))):
        docs |= {name: column.doc for name, column in table.columns.items()}
    return docs | definition.own_column_docs


def _read(kind: Literal["view", "macro"]) -> list[Definition]:
    sources = sorted((files("roadlake") / "sql" / f"{kind}s").iterdir(), key=lambda source: source.name)
    return [
        _parse(source.name.removesuffix(".sql"), kind, source.read_text("utf-8"))
        for source in sources
        if source.name.endswith(".sql")
    ]


def _parse(name: str, kind: Literal["view", "macro"], source: str) -> Definition:
    lines = source.splitlines()
    header = [line[2:].strip() for line in takewhile(lambda line: line.startswith("--"), lines)]
    columns = [re.fullmatch(r"([a-z][a-z0-9_]*): (.*)", line) for line in header]
    doc = " ".join(line for line, column in zip(header, columns, strict=True) if not column)
    body = [line for line in lines if not line.lstrip().startswith("--")]
    return Definition(name, kind, "\n".join(body), doc, {c[1]: c[2] for c in columns if c})
