"""The manual says what the code does."""

import itertools
import re
import sys
import tomllib
from datetime import datetime
from pathlib import Path
from types import ModuleType

import pytest
import typer

from docs import settings
from roadlake.data_lake.readers import formats
from roadlake.data_lake.settings.load import parse_settings
from roadlake.flows.cli import app
from roadlake.models import state
from roadlake.units import KM_PER_MILE
from tests.support import make_site, query, run_steps

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("benchmarks/results/*.md"))]


def test_the_settings_page_is_current():
    assert (ROOT / "docs" / "settings.md").read_text("utf-8") == settings.page(), "run `make docs`"


def options():
    commands = typer.main.get_command(app).commands
    return {name: {o for p in one.params for o in p.opts if o.startswith("--")} for name, one in commands.items()}


def test_every_command_and_option_is_listed():
    rows = re.findall(r"^\| `(\w+)` \|(.*?)\|", (ROOT / "docs" / "interface.md").read_text("utf-8"), re.M)
    listed = {name: {"--site", *re.findall(r"--[\w-]+", flags)} for name, flags in rows}
    assert listed == options()


def prose(page):
    return re.sub(r"(?s)```.*?```", "", page.read_text("utf-8"))


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.S)
    assert found
    return found


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_a_page_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", re.sub(r"`.*?`", "code", prose(page))):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], path


def test_the_examples_use_real_settings_commands_and_options():
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    settings_shown = re.findall(r"```toml\n(.*?)```", text, re.S)
    commands_shown = re.findall(r"^roadlake (\w+)(.*)", "".join(re.findall(r"```sh\n(.*?)```", text, re.S)), re.M)
    assert settings_shown and commands_shown
    for shown in settings_shown:
        parse_settings({"timezone": "UTC"} | tomllib.loads(shown), shown)
    for name, rest in commands_shown:
        assert set(re.findall(r" (--[\w-]+)", rest.partition("#")[0])) <= options()[name], rest


@pytest.mark.parametrize("code", blocks("python.md", "python"), ids=itertools.count())
def test_a_python_example_runs(code):
    exec(code, {})


def test_the_example_reader_and_method_work_in_a_site(tmp_path, monkeypatch):
    """Each file becomes the module that its first line names, and each line goes into its table."""
    for code in blocks("extending.md", "python")[:2]:  # tests/flows/test_added_step.py runs the others
        name = re.match(r"# (.*)\.py", code)[1].replace("/", ".")
        monkeypatch.setitem(sys.modules, name, ModuleType(name))
        exec(code, vars(sys.modules[name]))
    sample, reader_line, method_line = blocks("extending.md", "text")
    counters = sys.modules["roadlake.data_lake.readers.counters"]
    for name, reader in eval(f"{{{reader_line}}}", vars(formats) | {"counters": counters}).items():
        monkeypatch.setitem(formats.TABLES, name, reader)
    for name, place in eval(f"dict({method_line})").items():
        monkeypatch.setitem(state.METHODS._locations, name, place)

    stations = "station_id,corridor,milepost,lanes\nnorth,A1,0,2\nmiddle,A1,0.4,2\nsouth,A1,0.8,2\n"
    (chosen,) = blocks("extending.md", "toml")
    site = make_site(tmp_path, {"inbox/june.csv": sample, "stations.csv": stations}, f"step_s = 60\n{chosen}also = []")
    run_steps(site, "ingest", "prepare", "estimate")

    assert query(site, "SELECT line, reason FROM rejected").rows() == [(5, "Vehicles 'many' is not a number")]
    first = "SELECT local_time(ts), volume, occupancy FROM readings WHERE station_id = 'north' ORDER BY ts LIMIT 1"
    assert query(site, first).row(0) == (datetime(2025, 6, 2, 7), 21, pytest.approx(0.1))
    cells = query(site, "FROM corridor_state WHERE minute(ts) = 0 ORDER BY milepost")
    assert set(cells["method"]) == {"nearest"}
    assert (cells["speed_mph"] * KM_PER_MILE).round().to_list() == [96, 96, 48, 48, 48, 48, 24, 24]
