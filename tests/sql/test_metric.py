"""The schema `metric`, and the cached template from which traffic.duckdb is made."""

import re

import duckdb
import numpy as np
import polars as pl
import pytest

from roadlake.data_lake import install_cache
from roadlake.data_lake.catalog.database import refresh
from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.tables.estimation import CORRIDOR_PARAMETERS
from tests.sql.test_catalog import ARGUMENTS, SOURCES
from tests.support import make_site, put, query
from tests.support.reported import CORRIDOR, DAY

KM = 1.609344
US_NAME = re.compile(r"(^|_)(mph|mi|miles?|milepost|vmt|vpmpl|ft)($|_)")
INVERSE_COLUMNS = ("density_vpmpl", "mae_tt")


def test_every_view_and_macro_with_a_us_unit_has_a_metric_form_that_works_attached(reported):
    compared = 0
    with duckdb.connect() as db:
        db.execute("CREATE TABLE traffic AS SELECT 'the analyst has one too'")
        db.execute("ATTACH '{}' AS lake (READ_ONLY)".format(str(reported.database).replace("'", "''")))
        for name, source in SOURCES.items():
            if not any(map(US_NAME.search, db.sql(f"FROM lake.{source}").columns)):
                continue
            us = db.sql(f"FROM lake.{source} ORDER BY ALL").pl()
            in_km = source.replace(ARGUMENTS["trip_times"], f"'{CORRIDOR}', {11 * KM}, {14 * KM}")
            metric = db.sql(f"FROM lake.metric.{in_km} ORDER BY ALL").pl()
            assert metric.shape == us.shape, name
            assert not any(map(US_NAME.search, metric.columns)), name
            for before, after in zip(us, metric, strict=True):
                if US_NAME.search(before.name):
                    factor = 0.3048 if before.name.endswith("_ft") else 1 / KM if before.name in INVERSE_COLUMNS else KM
                    np.testing.assert_allclose(after.to_numpy(), before.to_numpy() * factor, atol=1e-6)
                    compared += before.count() > 0
                elif before.name in ("day", "station_id", "delay_veh_h", "travel_time_min", "flow_vph"):
                    assert after.to_list() == pytest.approx(before.to_list()), (name, before.name)
        comments = db.sql("SELECT comment FROM duckdb_columns() WHERE schema_name = 'metric'").pl()["comment"]
    assert compared > 20
    assert comments.null_count() == 0
    assert comments.filter(comments.str.contains(r"(?i)\b(miles?|mph|mileposts?)\b")).to_list() == []


def test_a_metric_macro_takes_its_arguments_in_kilometres(reported):
    # The queue drives at 30 mph on one day and at 20 mph on the other, which are 48 and 32 km/h.
    assert query(reported, "SELECT DISTINCT day FROM metric.find_bottlenecks(slow_kmh := 40)").rows() == [(DAY,)]
    assert query(reported, "SELECT DISTINCT length_km FROM metric.trip_times('" + CORRIDOR + "', 17, 22)").item() == 5
    with pytest.raises(UsageError, match="leads from km post 11 to 14"):
        query(reported, f"FROM metric.trip_times('{CORRIDOR}', 11, 14)")


def test_a_long_table_is_converted_by_the_name_in_each_row(changeable):
    scores = query(
        changeable, f"SELECT variable, metric, value FROM metric.scores WHERE method = 'mmbk' AND day = '{DAY}'"
    )
    assert sorted(scores.rows()) == [("speed_kmh", "coverage", 0.88), ("speed_kmh", "mae", 2 * KM)]
    fitted = {"parameter": ["wave_mph", "jam_density_vpmpl", "model_step_s"], "value": [-10, KM * 100, 5]}
    put(changeable, DAY, {CORRIDOR_PARAMETERS: pl.DataFrame(fitted, strict=False)})
    assert dict(query(changeable, "SELECT parameter, value FROM metric.corridor_parameters").rows()) == {
        "wave_kmh": -16.09344,
        "jam_density_vpkmpl": 100,
        "model_step_s": 5,
    }


def test_the_template_is_made_once_also_in_a_read_only_install_and_never_used_damaged(tmp_path, monkeypatch):
    (tmp_path / "install").touch()  # no folder can be made under a file, even by root
    monkeypatch.setattr(install_cache, "SHARED_FOLDER", tmp_path / "install" / "cache")
    site = make_site(tmp_path / "site")
    refresh(site)
    (cached,) = (site.private / "template").iterdir()
    made_at = cached.stat().st_mtime_ns
    site.database.unlink()
    refresh(site)
    assert cached.stat().st_mtime_ns == made_at

    cached.write_bytes(cached.read_bytes()[:20_000])
    site.database.unlink()
    refresh(site)
    assert not cached.exists()
    with duckdb.connect(site.database, read_only=True) as db:
        assert db.sql("SELECT site_timezone(), count(speed_kmh) FROM metric.traffic").fetchall() == [
            ("America/Chicago", 0)
        ]
