"""What a release offered still works. surface.py says how each release was recorded.

tests/test_python_interface.py pins the Python signatures, and tests/frozen the stored data.
"""

import json
import re
import sys
from pathlib import Path
from types import ModuleType

import pytest

from roadlake.data_lake.readers import formats
from roadlake.flows import deployments
from roadlake.models import state
from roadlake.units import KM_PER_MILE
from tests.released.surface import REQUIRED, surface
from tests.support import make_site, query, run_steps

RELEASES = {path.stem: json.loads(path.read_text("utf-8")) for path in Path(__file__).parent.glob("*.json")}


@pytest.fixture(params=RELEASES)
def release(request):
    return RELEASES[request.param]


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return json.loads(json.dumps(surface(tmp_path_factory.mktemp("empty"))))


def breaks(old, new, place=""):
    """What a program written for `old` would miss in `new`. Keys may be added, and lists may grow at their end."""
    if isinstance(old, dict) and isinstance(new, dict):
        found = [f"{place}/{key} is gone" for key in old if key not in new]
        for key in old.keys() & new.keys():
            found += breaks(old[key], new[key], f"{place}/{key}")
        return found
    if isinstance(old, list) and isinstance(new, list):
        new = new[: len(old)]
    return [] if old == new else [f"{place} was {old} and is {new}"]


def test_a_break_is_noticed_and_an_addition_is_not():
    old = {"view": ["a INT", "b INT"], "flag": {"--day": "None"}}
    assert breaks(old, {"view": ["a INT", "b INT", "c INT"], "flag": {"--day": "None", "--new": "1"}}) == []
    assert len(breaks(old, {"view": ["a INT", "c INT", "b INT"], "flag": {}})) == 2


@pytest.mark.parametrize("part", ["commands", "settings", "catalog", "flows"])
def test_nothing_that_was_released_has_changed(release, today, part):
    assert breaks(release["surface"][part], today[part]) == []


def test_no_new_flag_or_setting_is_required(release, today):
    for command, flags in release["surface"]["commands"].items():
        assert {flag for flag, default in today["commands"][command].items() if default == REQUIRED} <= set(flags)
    old = release["surface"]["settings"]
    sections = {key.rpartition(".")[0] for key in old}
    required = {key for key, setting in today["settings"].items() if setting["default"] == REQUIRED}
    assert {key for key in required if key.rpartition(".")[0] in sections} <= set(old)


def test_the_released_steps_and_branches_are_accepted(tmp_path):
    branches = ["reconstruct", "estimate", "impute", "forecast"]
    steps = ["ingest", "prepare", *branches, "train", "report"]
    days = {"start": "2025-01-01", "end": "2025-01-02"}
    assert deployments.backfill.validate_parameters(days | {"steps": steps})["steps"] == steps
    for name in branches:
        assert deployments.branch.validate_parameters({"step": name}) == {"step": name}
    schedules = "".join(f'{name} = "0 4 * * *"\n' for name in branches)
    assert (
        list(make_site(tmp_path, settings=f"[schedule.branches]\n{schedules}").settings.schedule.branches) == branches
    )


def test_the_released_python_programs_run(release):
    for code in release["programs"]["python.md"]["python"]:
        exec(code, {})  # they hold assertions of their own


def test_the_released_reader_and_method_work_in_a_site(release, tmp_path, monkeypatch):
    """Each file becomes the module that its first line names, and each line goes into its table."""
    example = release["programs"]["extending.md"]
    modules = {}
    for code in example["python"]:
        module = ModuleType(re.match(r"# (.*)\.py", code)[1].replace("/", "."))
        monkeypatch.setitem(sys.modules, module.__name__, module)
        exec(code, vars(module))
        modules[module.__name__.rpartition(".")[2]] = module
    sample, reader_line, method_line = example["text"]
    for name, reader in eval(f"{{{reader_line}}}", vars(formats) | modules).items():
        monkeypatch.setitem(formats.TABLES, name, reader)
    for name, place in eval(f"dict({method_line})").items():
        monkeypatch.setitem(state.METHODS._locations, name, place)

    stations = "station_id,corridor,milepost,lanes\nnorth,A1,0,2\nmiddle,A1,0.4,2\nsouth,A1,0.8,2\n"
    settings = f"step_s = 60\n{example['toml'][0]}also = []"
    site = make_site(tmp_path, {"inbox/june.csv": sample, "stations.csv": stations}, settings)
    run_steps(site, "ingest", "prepare", "estimate")

    assert query(site, "SELECT line FROM rejected").item() == 5
    speeds = query(site, "SELECT speed_mph FROM corridor_state WHERE minute(ts) = 0 ORDER BY milepost").to_series()
    assert (speeds * KM_PER_MILE).round().to_list() == [96, 96, 48, 48, 48, 48, 24, 24]
