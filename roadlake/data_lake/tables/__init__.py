"""The stored tables, declared in one module per step."""

from functools import cache
from importlib import import_module
from pkgutil import iter_modules

from roadlake.data_lake.tables.table import TableSpec


@cache
def all_tables() -> dict[str, TableSpec]:
    modules = [import_module(f"{__name__}.{found.name}") for found in iter_modules(__path__)]
    return {item.name: item for module in modules for item in vars(module).values() if isinstance(item, TableSpec)}


def storing_steps() -> list[str]:
    """The names under which records are kept: the steps, and `ingest`'s undated parts."""
    return sorted({table.step for table in all_tables().values()})
