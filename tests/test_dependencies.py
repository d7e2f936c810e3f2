"""pyproject.toml declares what the code imports, and nothing else."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
OURS = {"roadlake", "tests", "benchmarks", "docs"}
USED_WITHOUT_IMPORT = {"plotly", "pytz", "tzdata"}  # pyproject.toml says how


def declared(*extras):
    listed = PROJECT["dependencies"] + [one for extra in extras for one in PROJECT["optional-dependencies"][extra]]
    return {re.match(r"[\w-]+", requirement)[0] for requirement in listed}


def imported(*folders):
    modules = set()
    for path in (path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                modules |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module)
    packages = {module.partition(".")[0] for module in modules} - sys.stdlib_module_names - OURS
    providers = packages_distributions()
    return {providers.get(package, [package])[0].lower().replace("_", "-") for package in packages}


def test_the_package_declares_exactly_what_it_uses():
    assert imported("roadlake") | USED_WITHOUT_IMPORT == declared("dask", "s3")


def test_what_tests_and_benchmarks_import_is_declared():
    assert imported("tests", "benchmarks", "docs") - declared(*PROJECT["optional-dependencies"]) == set()
