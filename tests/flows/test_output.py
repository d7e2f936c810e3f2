import csv
import io
import json

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from roadlake.flows.commands.output import write_rows
from tests.support import make_site, query


@pytest.fixture
def written(capsysbinary):
    def write(frame, format):
        write_rows(frame, format, "America/Chicago")
        return capsysbinary.readouterr().out

    return write


def cells(content):
    return list(csv.reader(io.StringIO(content.decode(), newline="")))


def test_csv_holds_no_formula_and_leaves_all_else_alone(written):
    risky = ["=1+1", "+cmd|x", "-2+3", "@SUM(A1)", "\t=1", "\r=1", "  =1", "＝1", "-1\n=2"]
    harmless = ["007", "-5", "+3.5", "a=b", 'say "x",\n=y', "Straße"]
    frame = pl.DataFrame({"=name": risky + harmless, "n": -1.5}).with_columns(kind=pl.lit("=x").cast(pl.Enum(["=x"])))
    header, *rows = cells(written(frame, "csv"))
    assert header == ["'=name", "n", "kind"]
    assert rows == [[text, "-1.5", "'=x"] for text in [*(f"'{text}" for text in risky), *harmless]]


def test_every_type_comes_out_in_every_format(tmp_path, written):
    frame = query(
        make_site(tmp_path),
        """SELECT TIMESTAMPTZ '2024-07-10 12:00Z' AS ts, TIMESTAMP '2024-07-10 07:00:00.5' AS clock,
            DATE '2024-07-10' AS day, sum(2) AS total, 1.50 AS price, '-inf'::DOUBLE AS "*", NULL AS "^no.*$",
            ['nan'::DOUBLE, 1] AS list, {'a': 'é'} AS struct, MAP {DATE '2024-07-10': 1} AS map, 'A'::BLOB AS blob,
            true AS flag""",
    )
    expected = {
        "ts": "2024-07-10T07:00:00-05:00",
        "clock": "2024-07-10T07:00:00.500",
        "day": "2024-07-10",
        "total": 2,
        "price": 1.5,
        "*": None,
        "^no.*$": None,
        "list": [None, 1],
        "struct": {"a": "é"},
        "map": {"2024-07-10": 1},
        "blob": "41",
        "flag": True,
    }
    assert json.loads(written(frame, "json"), parse_constant=pytest.fail) == [expected]
    as_text = [*list(expected.values())[:3], "2", "1.50", "", "", "[null, 1.0]", '{"a": "é"}', '{"2024-07-10": 1}']
    assert cells(written(frame, "csv")) == [list(expected), [*as_text, "41", "true"]]
    assert pl.read_parquet(io.BytesIO(written(frame, "parquet"))).schema == frame.schema
    assert b"2024-07-10T07:00:00-05:00" in written(frame, "table")


def test_parquet_keeps_values_as_they_are(written):
    frame = pl.DataFrame({"name": ["=1+1", None], "speed": [61.25, None]})
    assert_frame_equal(pl.read_parquet(io.BytesIO(written(frame, "parquet"))), frame)


def test_no_rows_still_give_a_header(written):
    frame = pl.DataFrame(schema={"name": pl.String})
    assert (written(frame, "csv"), written(frame, "json")) == (b"name\n", b"[]\n")


def test_a_table_shows_markup_and_control_codes_as_text_and_says_when_it_is_cut(written):
    shown = written(pl.DataFrame({"name": ["[bold]\x1b[2J"] * 201}), "table").decode()
    assert shown.count(r"[bold]\x1b[2J") == 200
    assert "200 of 201 rows" in shown
