import pytest

from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.settings.load import load_settings
from roadlake.data_lake.site import _open_storage
from roadlake.flows.new_site import write_site
from roadlake.tasks.orchestration.sites import open_site

ZONE = 'timezone = "Europe/Berlin"\n'
MAP = ZONE + '[[source]]\nmatch = "*"\n[source.columns]\n'


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", ["`timezone` is required"]),
        ('timzone = "UTC"', ["unknown key `timzone`", "`timezone`"]),
        ('timezone = "America/Chicgo"', ["`timezone`", '"America/Chicago"']),
        ('timezone = "../../etc/passwd"', ["no such time zone"]),
        ('timezone = "new york"', ['"America/New_York"']),
        ('timezone = "CST"', ["Name a region and a city"]),
        (MAP + 'Sensor = "station_id"', ['station_id = "Sensor"']),
        (MAP + 'stamp = "end"', ["`stamp`", "above [source.columns]"]),
        (ZONE + "step_s = 0", ["`step_s` = 0", "1"]),
        (ZONE + "step_s = true", ["`step_s` = true", "integer"]),
        (ZONE + "step_s = 31", ["divide a day", "30"]),
        (ZONE + "[imput]", ["`imput`", "`impute`"]),
        (ZONE + '[impute]\nmethd = "auto"', ["`impute.methd`", "`method`"]),
        (ZONE + '[impute]\nmethod = "ordinary_krigging"', ["`impute.method`", '"ordinary_kriging"']),
        (ZONE + '[estimate]\nalso = ["enk"]', ["`estimate.also`", '"enkf"']),
        (ZONE + '[estimate]\nalso = "enkf"', ["`estimate.also`", "list"]),
        (ZONE + '[prepare]\nspeed_method = "coifmann"', ["`prepare.speed_method`", '"coifman"']),
        (ZONE + "[prepare]\nstep_s = 20", ["above the first section"]),
        (ZONE + '[[source]]\nmatch = "*"\nstamp = "ende"', ["`source[1].stamp`", '"end"']),
        (ZONE + '[source]\nmatch = "*"', ["[[source]]"]),
        (ZONE + 'impute = "auto"', ["[impute]"]),
        (ZONE + '[schedule.branches]\nimpue = "0 4 * * *"', ["`schedule.branches`", 'Did you mean "impute"']),
        (ZONE + '[lake]\nurl = "/mnt/lake"', ["`lake.url`", "s3://"]),
        (ZONE + "step_s = = 3", ["not valid TOML", "line 2"]),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_remedy(tmp_path, text, expected):
    (tmp_path / "roadlake.toml").write_text(text)
    with pytest.raises(UsageError) as error:
        open_site(tmp_path)
    for part in ["roadlake.toml", *expected]:
        assert part in str(error.value)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize("place", [".", "my site/inbox"])
def test_a_site_just_below_or_above_is_suggested(tmp_path, place):
    write_site(tmp_path / "my site", "UTC")
    with pytest.raises(UsageError, match=r"Did you mean --site '.*/my site'\?"):
        open_site(tmp_path / place)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_settings_saved_by_windows_are_read_the_same(tmp_path, encoding):
    (tmp_path / "roadlake.toml").write_text(f"# Straße\n{ZONE}step_s = 60\n", encoding, newline="\r\n")
    assert open_site(tmp_path).settings.step_s == 60


def test_every_commented_line_of_a_new_site_is_valid(tmp_path):
    write_site(tmp_path, "Europe/Berlin")
    path = tmp_path / "roadlake.toml"
    lines = [line.removeprefix("# ") for line in path.read_text().splitlines()]
    path.write_text("\n".join(line for line in lines if line.startswith("[") or line.split(" ")[1:2] == ["="]))
    assert open_site(tmp_path).settings.source[0].columns["volume"] == "lane{lane}_volume"


@pytest.mark.parametrize("name", ["50%25", "day=1"])
def test_a_path_that_the_libraries_would_misread_is_refused(tmp_path, name):
    write_site(tmp_path / name, "UTC")
    with pytest.raises(UsageError, match="Rename"):
        open_site(tmp_path / name)


@pytest.mark.parametrize(("setting", "region"), [("", "eu-west-1"), ('region = "us-east-1"', "us-east-1")])
def test_the_region_of_the_aws_profile_holds_unless_one_is_set(tmp_path, monkeypatch, setting, region):
    (tmp_path / "config").write_text("[default]\nregion = eu-west-1\naws_access_key_id = a\naws_secret_access_key = b")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.delenv("AWS_REGION")
    (tmp_path / "roadlake.toml").write_text(f'{ZONE}[lake]\nurl = "s3://bucket"\n{setting}')
    assert _open_storage(tmp_path, load_settings(tmp_path / "roadlake.toml")).options["aws_region"] == region
