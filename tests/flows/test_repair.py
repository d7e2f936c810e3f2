"""A damaged lake: every command says so, `check` names the damage, and `check --repair` mends it."""

import random
import shutil
import tarfile
from datetime import timedelta
from pathlib import Path

import pytest
from deltalake import DeltaTable
from typer.testing import CliRunner

from roadlake.data_lake.errors import LakeDamaged, explain_damage
from roadlake.data_lake.store.history import vacuum
from roadlake.flows.cli import app
from roadlake.tasks.orchestration.sites import open_site
from tests.support import generated, make_site, query, roadlake, run_steps
from tests.support.generated import day
from tests.support.tiny import HOURS, deliver_day, run_and_refresh, tiny_site, view_digests

STEPS = ("ingest", "prepare", "impute", "train", "report")
CORRECTED_DAY = day(1)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Two days, the second of them corrected. Before that came a version that is vacuumed."""
    site = tiny_site(tmp_path_factory.mktemp("original"), 0)
    deliver_day(site, 1, seed=2)
    run_steps(site, "ingest")
    deliver_day(site, 1)
    run_steps(site, *STEPS)
    vacuum(site.lake, timedelta(0), dry_run=False)
    deliver_day(site, 1, seed=1)
    run_and_refresh(site, *STEPS)
    DeltaTable(site.lake.storage.uri("tables/traffic")).create_checkpoint()
    return site


@pytest.fixture(scope="module")
def expected(original):
    return view_digests(original)


@pytest.fixture
def site(original, tmp_path):
    ignored = shutil.ignore_patterns("plotly.min.js")
    return open_site(shutil.copytree(original.path, tmp_path / "site", ignore=ignored))


def command(site, *arguments):
    """Return the exit status and the text that the user sees. An error that would be a traceback is raised."""
    result = CliRunner().invoke(app, [*arguments, "--site", str(site.path)])
    if result.exception is None or isinstance(result.exception, SystemExit):
        return result.exit_code, result.output
    error = explain_damage(result.exception)
    if not isinstance(error, LakeDamaged):
        raise error
    return 1, str(error)


def contents(site):
    return {path: path.read_bytes() for path in (site.path / "lake").rglob("*") if path.is_file()}


def file_of(site, table, step, on=CORRECTED_DAY):
    return site.path / "lake/tables" / table / site.lake.record(step, on).parts[table][0].path


def newest(site, pattern):
    return max((site.path / "lake").glob(pattern))


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 3] ^= 1
    path.write_bytes(content)


def remove_with_copy(path):
    path.unlink()
    Path(str(path).replace("/records/", "/record_copies/")).unlink()


DAMAGE = {
    "record": (truncate, lambda site: newest(site, "records/prepare/*")),
    "removed record": (Path.unlink, lambda site: newest(site, "records/ingest/*")),
    "record of readings and its copy": (remove_with_copy, lambda site: newest(site, "records/ingest/*")),
    "readings": (truncate, lambda site: file_of(site, "readings", "ingest")),
    "manifest": (truncate, lambda site: file_of(site, "source_files", "files", None)),
    "one bit of traffic": (flip_a_bit, lambda site: file_of(site, "traffic", "impute")),
    "commit": (truncate, lambda site: newest(site, "tables/readings/_delta_log/*.json")),
    "format.json": (truncate, lambda site: site.path / "lake/format.json"),
}


@pytest.mark.parametrize("case", DAMAGE)
def test_damage_is_named_stops_vacuum_and_is_mended(site, expected, case):
    harm, find = DAMAGE[case]
    path = find(site)
    harm(path)
    before = contents(site)

    status, text = command(site, "check")
    assert (status, path.name in text, "A repair" in text, "--repair" in text) == (1, True, True, True), text
    assert contents(site) == before
    for arguments in (["status"], ["query", "SELECT sum(volume), (SELECT count(input) FROM lineage) FROM readings"]):
        status, text = command(site, *arguments)
        assert status == 0 or "roadlake check" in text
    status, text = command(site, "vacuum", "--keep-days", "0")
    assert (status, "roadlake check" in text, contents(site) == before) == (1, True, True)

    status, text = command(site, "check", "--repair")
    assert (status, "The lake is sound" in text) == (0, True), text
    assert view_digests(site) == expected
    assert not run_steps(open_site(site.path), *STEPS).published


def test_many_kinds_of_damage_are_mended_at_once_and_the_past_stays_honest(site, expected):
    lake = site.path / "lake"
    _, replaced, current = [record for record in site.lake.history("ingest") if record.day == day(1)]
    truncated = [
        file_of(site, "stations", "inventory", None),
        file_of(site, "detectors_seen", "ingest", day(0)),
        lake / site.lake.record("train", day(1)).blobs["model.npz"],
        lake / site.lake.record("report", day(0)).blobs["page.html"],
        lake / "tables/readings" / replaced.parts["readings"][0].path,
        newest(site, "tables/traffic/_delta_log/*.checkpoint.parquet"),
        newest(site, "record_copies/files/*"),
        lake / "vacuumed.json",
    ]
    for path in truncated:
        truncate(path)
    for name in ("rollback.json", "lost.json", f"failures/{day(0)}.impute.json"):
        site.lake.storage.write(name, b"{")
    shutil.rmtree(lake / "tables/observed/_delta_log")
    file_of(site, "observed", "prepare").unlink()

    checked = roadlake("check", site=site.path)
    assert (checked.returncode, checked.stderr) == (1, "")
    assert [path.name for path in truncated if path.name not in checked.stdout] == []
    assert command(site, "check", "--repair")[0] == 0
    assert view_digests(site) == expected
    for table in ("traffic", "observed"):
        assert len(DeltaTable(lake / "tables" / table).file_uris()) == 2
    for successor, message in ((replaced, "freed by `vacuum`"), (current, "has given it up")):
        moment = (successor.written_at - timedelta(microseconds=1)).isoformat()
        result = CliRunner().invoke(app, ["query", "FROM readings", "--as-of", moment, "--site", str(site.path)])
        assert message in str(result.exception)


def test_rows_whose_file_is_gone_are_named_and_their_results_kept_until_it_is_back(site, expected):
    raw_file = site.inbox / f"{day(0)}.csv"
    raw_file.unlink()
    truncate(file_of(site, "readings", "ingest", day(0)))
    assert f"needs {raw_file.name} back in inbox/" in command(site, "check")[1]
    status, text = command(site, "check", "--repair")
    assert (status, f"`ingest` of {day(0)} lacks rows of {raw_file.name}" in text) == (1, True)
    status, text = command(site, "check")
    assert (status, raw_file.name in text) == (0, True)

    site = open_site(site.path)
    run_steps(site, "ingest", "prepare")
    assert query(site, "SELECT DISTINCT day FROM readings").to_series().to_list() == [day(1)]
    assert query(site, "SELECT count(DISTINCT day) FROM lane_traffic").item() == 2
    deliver_day(site, 0)
    run_and_refresh(site, "ingest", "prepare")
    assert view_digests(site) == expected


def test_without_raw_files_an_earlier_version_or_the_delta_log_gives_the_rows_back(tmp_path):
    halves = generated.readings(0, HOURS).partition_by("lane")
    site = make_site(tmp_path, {"inbox/a.csv": halves[0]})
    run_steps(site, "ingest")
    (site.inbox / "a.csv").unlink()
    halves[1].write_csv(site.inbox / "b.csv")
    run_and_refresh(site, "ingest")
    expected = view_digests(site)

    truncate(file_of(site, "readings", "ingest", day(0)))
    assert command(site, "check", "--repair")[0] == 0
    assert view_digests(site) == expected
    (site.inbox / "b.csv").unlink()
    remove_with_copy(newest(site, "records/ingest/*"))
    assert command(site, "check", "--repair")[0] == 0
    assert view_digests(site) == expected


def test_editions_of_an_inventory_that_were_overwritten_survive_a_repair(tmp_path):
    config = (
        '<tms_config time_stamp="Mon {} 05:00:00 CDT 2024"><corridor route="I-94" dir="EB">'
        '<r_node name="n" n_type="Station" station_id="S1" lon="-93.2" lat="44.9" lanes="{}"/></corridor></tms_config>'
    )
    for edition in (("Jul 01", 2), ("Jul 08", 3)):
        site = make_site(tmp_path, {"inbox/metro_config.xml": config.format(*edition)})
        run_steps(site, "ingest")
    truncate(file_of(site, "station_listings", "inventory", None))
    assert command(site, "check", "--repair")[0] == 0
    assert query(site, "SELECT lanes FROM stored.stations ORDER BY lanes").to_series().to_list() == [2, 3]


def test_a_run_restores_a_removed_record(site, expected):
    newest(site, "records/ingest/*").unlink()
    assert "is missing" in command(site, "query", "FROM readings")[1]
    assert "restored from a copy" in run_and_refresh(site, *STEPS).notes[0]
    assert view_digests(site) == expected


def test_a_rolled_back_day_stays_rolled_back_through_a_repair(site):
    assert command(site, "rollback")[0] == 0
    rolled_back = view_digests(site)
    truncate(file_of(site, "traffic", "impute"))
    assert command(site, "check", "--repair")[0] == 0
    assert (view_digests(site), site.lake.record("impute", day(1)).kind) == (rolled_back, "rollback")


def test_vacuum_deletes_what_a_run_left_behind_and_keeps_what_it_cannot_account_for(site):
    output = site.lake.output("report", day(0))
    output.blob("page.html", b"of a killed run")
    (leftover,) = output.close().keys
    strangers = [f"tables/readings/day={day(0)}/0123456789ab.parquet", "tables/readings/notes.txt", "blobs/mine/a"]
    for key in strangers:
        site.lake.storage.write(key, b"?")
    assert "Kept" in command(site, "vacuum")[1]
    assert [site.lake.storage.size(key) for key in (leftover, *strangers)] == [None, 1, 1, 1]


def test_a_site_of_format_1_is_sound_and_its_removed_record_stops_a_run_until_it_is_mended(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "frozen/format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    site = open_site(tmp_path)
    assert command(site, "check")[0] == 0
    totals = "SELECT day, count(*), sum(volume) FROM readings GROUP BY day ORDER BY day"
    before = query(site, totals)
    newest(site, f"records/ingest/{day(2)}*").unlink()
    with pytest.raises(LakeDamaged):
        run_steps(site, "ingest", force=True)
    assert command(site, "vacuum", "--keep-days", "0")[0] == 1
    status, text = command(site, "check", "--repair")
    assert status == 0, text
    assert query(open_site(tmp_path), totals).equals(before)


def test_any_changed_byte_of_a_data_file_or_cut_of_a_json_file_is_found(site):
    rng = random.Random(0)
    files = sorted(path for path in contents(site) if not {"_delta_log", "record_copies"} & set(path.parts))
    chosen = rng.sample(files, 25)
    for path in chosen:
        content = bytearray(path.read_bytes())
        position = rng.randrange(len(content))
        content[position] ^= rng.randrange(1, 256)
        path.write_bytes(content[:position] if path.suffix == ".json" else content)
    text = command(site, "check")[1]
    assert [path for path in chosen if path.name not in text] == []
