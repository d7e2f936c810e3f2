"""How a stored table is declared: its columns, their types, rounding and meaning."""

from dataclasses import dataclass

import polars as pl

TIMESTAMP = pl.Datetime("us", "UTC")


@dataclass(frozen=True)
class Column:
    dtype: pl.DataType | type[pl.DataType]
    doc: str
    decimals: int | None = None  # estimates are rounded on writing, to what they can resolve


def text(doc: str) -> Column:
    return Column(pl.String, doc)


def number(doc: str, decimals: int | None = None) -> Column:
    return Column(pl.Float64, doc, decimals)


def integer(doc: str) -> Column:
    return Column(pl.Int32, doc)


def flag(doc: str) -> Column:
    return Column(pl.Boolean, doc)


def instant(doc: str) -> Column:
    return Column(TIMESTAMP, doc)


DAY = Column(pl.Date, "The site's local date.")
TS = instant("Start of the interval.")
STATION_ID = text("The station, as in `stations`.")
DETECTOR_ID = text("The agency's detector ID, else `<station_id>:<lane>`.")
LANE = integer("Lane, counted from the left. 0 is a whole station, NULL unknown.")
CORRIDOR = text("One direction of one road.")


@dataclass(frozen=True, eq=False)
class TableSpec:
    """A Delta table that one step owns. A daily table has the partition column `day` besides `columns`."""

    name: str
    step: str
    columns: dict[str, Column]
    daily: bool = True

    @property
    def schema(self) -> pl.Schema:
        return pl.Schema({name: column.dtype for name, column in self.columns.items()})

    def empty(self) -> pl.DataFrame:
        return pl.DataFrame(schema=self.schema)

    def conform(self, frame: pl.DataFrame) -> pl.DataFrame:
        """This table's columns and types, rounded, with NULL for every number that is not finite.

        Text may come as an Enum, and then stays one, which is much quicker to write.
        """
        enums = {name for name, dtype in frame.schema.items() if dtype == pl.Enum}
        return frame.select(
            name if name in enums else _conformed(name, column) for name, column in self.columns.items()
        )


def _conformed(name: str, column: Column) -> pl.Expr:
    value = pl.col(name).cast(column.dtype)
    if column.dtype != pl.Float64:
        return value
    rounded = value if column.decimals is None else value.round(column.decimals)
    return pl.when(value.is_finite()).then(rounded).alias(name)
