"""What a newcomer is told, on making a site and after a run."""

import re
import shlex

import pytest
from typer.testing import CliRunner

from roadlake.data_lake.runs import last_run
from roadlake.flows import summary
from roadlake.flows.cli import app
from roadlake.flows.missing_days import skipped_days
from roadlake.tasks.orchestration.planner import Planner, RunRequest
from tests.support import make_site, run_steps
from tests.support.generated import day

COLUMN_MAP = '[[source]]\nmatch = "{}"\n[source.columns]\nstation_id = "Sensor"\ntimestamp = "Time"\nvolume = "Count"\n'


def counts(day="2025-06-02", header="station_id,timestamp,volume", minutes=15):
    rows = [f"A,{day}T{at // 60:02}:{at % 60:02},{20 + at % 7}" for at in range(480, 480 + 12 * minutes, minutes)]
    return "\n".join([header, *rows, ""])


def notes(site, *steps):
    return "\n".join(summary.notes(site, run_steps(site, "ingest", *steps)))


def test_the_command_that_init_prints_works_from_where_the_user_stands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = CliRunner().invoke(app, ["init", "--site", "my site", "--timezone", "UTC"]).output
    assert CliRunner().invoke(app, shlex.split(printed.rpartition("roadlake ")[2])).exit_code == 0
    assert (tmp_path / "my site" / "traffic.duckdb").exists()


@pytest.mark.parametrize(("zone", "warned"), [("EST", True), ("CET", False), ("UTC", False), ("Asia/Tokyo", False)])
def test_an_abbreviation_without_summer_time_gets_a_warning(tmp_path, zone, warned):
    result = CliRunner().invoke(app, ["init", "--site", str(tmp_path), "--timezone", zone])
    assert (result.exit_code, "no summer time" in result.output) == (0, warned)


def test_unread_files_are_reported_once_with_the_block_that_missed_them_and_not_forgotten(tmp_path):
    files = {f"inbox/{day}.csv": counts(day, "Sensor,Time,Count") for day in ("2025-06-02", "2025-06-03")}
    site = make_site(tmp_path, files, COLUMN_MAP.format("radar/*.csv"))
    outcome = run_steps(site, "ingest")
    (problem,) = summary.problems(outcome)
    assert problem.startswith("2025-06-02.csv and 1 more: it is in no known format")
    assert summary.work_done(site, outcome)[0] == ("Days", "none were published")
    (note,) = summary.notes(site, outcome)
    assert '"radar/*.csv" matches no file' in note

    assert "2025-06-02.csv and 1 more could not be read in an earlier run" in notes(site)
    corrected = notes(make_site(tmp_path, settings=COLUMN_MAP.format("*.csv")))
    assert "could not be read" not in corrected and "matches no file" not in corrected


def test_rejected_rows_come_with_an_example_from_the_worst_file(tmp_path):
    files = {"inbox/a.csv": counts() + "A,noon,1\n", "inbox/b.csv": counts("2025-06-03") + "A,dusk,1\nA,dawn,1\n"}
    assert "such as b.csv, line 14: timestamp 'dusk'" in notes(make_site(tmp_path, files))


def test_a_file_that_overwrites_yesterdays_is_noticed(tmp_path):
    site = make_site(tmp_path, {"inbox/export.csv": counts()})
    assert "no readings are left" not in notes(site)
    (site.inbox / "export.csv").write_text(counts("2025-06-03"))
    assert "no readings are left for 2025-06-02." in notes(site)


@pytest.mark.parametrize(("settings", "has_hint"), [("", True), ("step_s = 30", False)])
def test_a_coarse_feed_on_the_default_grid_gets_a_hint(tmp_path, settings, has_hint):
    site = make_site(tmp_path, {"inbox/a.csv": counts()}, settings)
    assert ("Set step_s = 900 " in notes(site, "prepare")) == has_hint


@pytest.mark.parametrize(
    ("gain", "text"), [(0.356, "36% less than linear"), (-0.02, "2% more than linear"), (-0.004, "same as linear")]
)
def test_a_gain_is_put_in_words(gain, text):
    assert summary._describe_gain(gain, "linear") == text


def test_a_run_that_did_nothing_says_why(done_site):
    def says(*options):
        result = CliRunner().invoke(app, ["run", "--site", str(done_site.path), *options])
        assert (result.exit_code, last_run(done_site.path).outcome) == (0, "nothing_to_do")
        assert all(line in result.output for line in last_run(done_site.path).message.splitlines()[1:])
        return result.output

    assert "none were out of date" in says()
    assert "there are no readings for those days" in says("--date", "2020-01-01")
    assert "2025-06-04 to 2025-06-05: no readings" in says("--from", "2025-06-03", "--to", "2025-06-05")

    (done_site.inbox / "late.csv").write_text(counts("2025-06-20"))
    run_steps(done_site, "ingest")
    not_prepared = says("--date", "2025-06-20", "--only", "impute")
    assert "2025-06-20: not prepared" in not_prepared and "out of date" not in not_prepared

    assert CliRunner().invoke(app, ["rollback", "--site", str(done_site.path)]).exit_code == 0
    assert "2025-06-20: rolled back" in says()


def test_only_computed_days_are_named_and_a_refusal_is_explained_without_a_traceback(tmp_path, caplog):
    impossible = re.sub(r",\d+\n", ",99999\n", counts("2025-06-03"))
    files = {"inbox/a.csv": counts(), "inbox/b.csv": impossible, "inbox/c.csv": counts("2025-06-09")}
    site = make_site(tmp_path, files, "step_s = 900")
    outcome = run_steps(site, "ingest", "prepare", "report", first=day(0), last=day(1), raising=False)
    assert [failure.refused for failure in outcome.failures] == [True]
    assert summary.work_done(site, outcome)[0] == ("Days", "2025-06-02")
    assert "the readings of 1 other day were stored" in summary.notes(site, outcome)[0]
    assert "prepare failed for 2025-06-03" in caplog.text and "Traceback" not in caplog.text
    (skipped,) = skipped_days(Planner(site), RunRequest())
    assert skipped.startswith("2025-06-03: refused")
