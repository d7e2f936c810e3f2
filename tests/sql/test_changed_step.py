"""A change of `step_s` redoes only the newest days. The older ones keep their step, and their values."""

import duckdb
import numpy as np
import pytest
from polars.testing import assert_frame_equal

from roadlake.data_lake.catalog.database import refresh
from roadlake.data_lake.tables.estimation import TRAFFIC
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.tasks.impute.days import HistoryWindow
from roadlake.tasks.report.station_day import StationDay
from roadlake.tasks.shared.grid import Grid
from tests.support import make_site, query, run_steps
from tests.support.corridors import CORRIDOR, GeneratedCorridor

SETTINGS = '[run]\nrefresh_days = 1\n[impute]\nmethod = "linear"\n'
MEASURES = (
    "vmt_daily",
    "vmt()",
    "volumes_daily",
    "volumes_hourly",
    "traffic_5min",
    "bottlenecks",
    f"trip_times('{CORRIDOR}', 20, 21.8)",
)


@pytest.mark.parametrize(("old_step_s", "new_step_s"), [(30, 600), (600, 30)])
def test_an_older_day_keeps_its_measures_and_is_read_on_the_new_grid(tmp_path, old_step_s, new_step_s):
    corridor = GeneratedCorridor(days=2, step_s=30, stations=4, lanes=1)
    old_day, new_day = corridor.days
    corridor.make_site(tmp_path, corridor.sense())
    site = make_site(tmp_path, settings=f"step_s = {old_step_s}\n{SETTINGS}")
    run_steps(site, "ingest", "prepare", "impute")
    queries = [f"FROM {source} WHERE day = '{old_day}' ORDER BY ALL" for source in MEASURES]
    before = [query(site, sql) for sql in queries]

    site = make_site(tmp_path, settings=f"step_s = {new_step_s}\n{SETTINGS}")
    run_steps(site, "ingest", "prepare", "impute")
    refresh(site)
    with duckdb.connect(site.database, read_only=True) as db:
        db.execute(f"SET TimeZone = '{site.settings.timezone}'")
        steps = db.sql("SELECT DISTINCT day, day_step_s(day) FROM traffic ORDER BY day").fetchall()
        assert steps == [(old_day, old_step_s), (new_day, new_step_s)]
        for sql, expected in zip(queries, before, strict=True):
            assert expected.height
            assert_frame_equal(db.sql(sql).pl(), expected)
    true_volume = corridor.true_volume.sum(axis=(1, 3))
    volumes = query(site, "SELECT volume FROM volumes_daily ORDER BY station_id, day")["volume"]
    np.testing.assert_allclose(volumes, true_volume.ravel(), rtol=0.001)

    true_vph = 6 * corridor.true_volume[:, 0, 0].reshape(4, -1, 20).sum(axis=2)  # in intervals of 10 minutes
    window = HistoryWindow.before(site, new_day, Grid.whole_day(site, new_day), len(corridor.ids))
    history_vph = window.read(OBSERVED, "station_id", corridor.ids, ["flow_vph"])["flow_vph"][0]
    for flow_vph in (history_vph, StationDay.read(site, TRAFFIC, old_day, corridor.ids).flow_vph):
        np.testing.assert_allclose(flow_vph.reshape(4, 144, -1).mean(axis=2), true_vph, atol=0.1)
