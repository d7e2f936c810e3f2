import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

from docs import dictionary
from roadlake.flows.cli import app
from tests.support import query
from tests.support.reported import DAY, FIRST_DAY

DOCS = Path(dictionary.__file__).parent


def blocks(language):
    found = re.findall(rf"```{language}\n(.*?)```", (DOCS / "recipes.md").read_text("utf-8"), re.S)
    assert found
    return [pytest.param(block, id=str(number)) for number, block in enumerate(found)]


def test_the_dictionary_is_current():
    assert (DOCS / "dictionary.md").read_text("utf-8") == dictionary.page(), "run `python -m docs.dictionary`"


@pytest.mark.parametrize("sql", blocks("sql"))
def test_an_sql_recipe_gives_rows(reported, sql):
    rows = query(reported, sql)
    assert rows.height
    if "lineage" in sql:
        assert rows["source_file"].to_list() == ["../stations.csv", f"loops/{FIRST_DAY}.csv", f"loops/{DAY}.csv"]


@pytest.mark.parametrize("code", blocks("python"))
def test_a_python_recipe_gives_rows(changeable, monkeypatch, code):
    monkeypatch.chdir(changeable.path)
    names = {}
    exec(code, names)
    assert len(names["result"])


@pytest.mark.parametrize("commands", blocks("sh"))
def test_the_commands_write_rows(reported, monkeypatch, commands):
    monkeypatch.chdir(reported.path)
    for command in commands.splitlines():
        result = CliRunner().invoke(app, shlex.split(command.partition(" > ")[0])[1:])
        assert result.exit_code == 0, result.output
        assert len(result.stdout_bytes) > 200
