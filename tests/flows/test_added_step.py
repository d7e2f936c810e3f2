"""The step in docs/extending.md works as the page says, in a copy of the package that has no other change."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import polars as pl

from tests.support import generated, make_site

ROOT = Path(__file__).parents[2]
END_OF_DECLARATIONS = re.compile(r"(?ms)^_DATA_STEPS = \(.*?^(?=\))")


def add_example_step(folder):
    shutil.copytree(ROOT / "roadlake", folder / "roadlake")
    page = (ROOT / "docs" / "extending.md").read_text("utf-8")
    section = page.partition("## A step\n")[2].partition("\n## ")[0]
    table, module, declaration = re.findall(r"(?s)```python\n(.*?)```", section)
    for code in (table, module):
        (folder / re.match(r"# (.*\.py)", code)[1]).write_text(code)
    view_path, view = re.search(r"(?s)`(roadlake/sql/\S+)`:\s+```sql\n(.*?)```", section).groups()
    (folder / view_path).write_text(view)
    steps = folder / "roadlake" / "tasks" / "steps.py"
    steps.write_text(END_OF_DECLARATIONS.sub(lambda found: f"{found[0]}{declaration},\n", steps.read_text()))


def test_a_step_takes_only_its_module_table_view_and_declaration(tmp_path):
    add_example_step(tmp_path)
    site = make_site(tmp_path / "site", generated.files(0))

    def roadlake(*arguments):
        command = [sys.executable, "-m", "roadlake", *arguments, "--site", site.path]
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def peak_hours():
        sql = "SELECT station_id, flow_vph FROM peak_hours ORDER BY station_id"
        return pl.read_csv(roadlake("query", sql, "--format", "csv").encode())

    assert "busiest hour" in roadlake("run", "--help")
    roadlake("run", "--only", "ingest,prepare,peaks,report")

    hour = pl.col("timestamp").str.slice(11, 2)
    hourly = generated.readings(0).group_by("station_id", hour).agg(pl.sum("volume"))
    expected = hourly.group_by("station_id").agg(pl.max("volume")).sort("station_id")
    found = peak_hours()
    assert found["station_id"].equals(expected["station_id"])
    assert (found["flow_vph"] / expected["volume"]).is_between(0.99, 1.01).all()
    assert re.search(rf"peaks +done +{generated.day(0)}", roadlake("status"))
    assert f"peaks/{generated.day(0)}.1" in site.lake.record("report", generated.day(0)).inputs

    roadlake("rollback")
    assert peak_hours().is_empty()
