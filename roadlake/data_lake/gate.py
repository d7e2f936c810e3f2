"""The quality gate: Great Expectations suites, checked against one row per detector and day."""

import json
import threading
from pathlib import Path
from typing import Any

import polars as pl

from roadlake.data_lake.errors import StepRefused, UsageError, nearest
from roadlake.data_lake.tables.prepare import DETECTOR_SUMMARY, GATE_RESULTS

SUITES_FOLDER = "expectations"
BUILT_IN = "roadlake"
EXAMPLES = 3  # detectors named in a finding

Expectation = dict[str, Any]  # as Great Expectations saves one: type, kwargs, and perhaps severity and description


def _between(column: str, low: float, high: float, mostly: float, severity: str, description: str) -> Expectation:
    kwargs = {"column": column, "min_value": low, "max_value": high, "mostly": mostly}
    kind = "expect_column_values_to_be_between"
    return {"type": kind, "kwargs": kwargs, "severity": severity, "description": description}


# Only a feed that is wrong as a whole, as by a unit, stops a day. Dead detectors are everyday life.
DEFAULT_SUITE = [
    _between("impossible_share", 0, 0.5, 0.5, "critical", "Half the detectors or more send mostly possible values"),
    _between("impossible_share", 0, 0.05, 0.9, "warning", "90% of the detectors send under 5% impossible values"),
    _between("mean_speed_mph", 5, 90, 0.95, "warning", "95% of the detectors have a mean speed of 5 to 90 mph"),
    _between("mean_occupancy", 0, 0.5, 0.9, "warning", "90% of the detectors have a mean occupancy under 50%"),
    {
        "type": "expect_column_values_to_be_in_set",
        "kwargs": {"column": "status", "value_set": ["good", "suspect"], "mostly": 0.7},
        "severity": "warning",
        "description": "70% of the expected detectors are usable",
    },
]

_one_at_a_time = threading.Lock()  # Great Expectations keeps its current context in a global


def load_suites(site_path: Path) -> dict[str, list[Expectation]]:
    """The built-in suite and the site's own, by name. A file called roadlake.json replaces the built-in one."""
    suites = {BUILT_IN: DEFAULT_SUITE}
    for path in sorted((site_path / SUITES_FOLDER).glob("*")):
        if path.suffix.lower() != ".json" or path.name.startswith("."):
            continue
        try:
            suite = json.loads(path.read_bytes())
        except (OSError, ValueError, RecursionError) as error:
            raise UsageError(f"{SUITES_FOLDER}/{path.name} cannot be read as JSON: {error}") from None
        listed = suite.get("expectations") if isinstance(suite, dict) else None
        if not isinstance(listed, list) or not all(isinstance(item, dict) for item in listed):
            raise UsageError(f'{SUITES_FOLDER}/{path.name} must hold {{"expectations": [{{"type": ...}}, ...]}}.')
        suites[path.stem] = listed
    return suites


def check_suites(site_path: Path) -> None:
    """Raises for every mistake in the site's own suites that shows without data."""
    for name, listed in load_suites(site_path).items():
        if listed is not DEFAULT_SUITE:
            for position, given in enumerate(listed, 1):
                _expectation(given, _place(name, position))


def validate(summary: pl.DataFrame, suites: dict[str, list[Expectation]]) -> pl.DataFrame:
    """Rows of `gate_results`, one for each expectation."""
    rows = []
    with _one_at_a_time:
        batch = _batch(summary)
        for name, listed in suites.items():
            for position, given in enumerate(listed, 1):
                place = _place(name, position)
                expectation = _expectation(given, place)
                try:
                    result = batch.validate(expectation, result_format="SUMMARY")
                except Exception as error:  # it reports most faults in the result, but not all
                    raise StepRefused(f"{place} could not be checked: {error}") from error
                _raise_if_broken(result.exception_info, place)
                title = given.get("description") or f"{given['type']} {json.dumps(given.get('kwargs', {}))}"
                severity = expectation.severity.value
                rows.append((name, position, title, severity, bool(result.success), _finding(result.result)))
    return pl.DataFrame(rows, GATE_RESULTS.schema, orient="row")


def unmet(results: pl.DataFrame, severity: str) -> list[str]:
    """The failed expectations of one severity, in words."""
    failed = results.filter(~pl.col("success"), severity=severity)
    return [f'"{row["expectation"]}" (suite {row["suite"]}): {row["found"]}' for row in failed.iter_rows(named=True)]


def _place(suite: str, position: int) -> str:
    return f"{SUITES_FOLDER}/{suite}.json, expectation {position}"


def _batch(summary: pl.DataFrame) -> Any:
    import great_expectations as gx  # takes seconds, which commands that prepare nothing must not pay
    from great_expectations.data_context.types import base

    config = base.DataContextConfig(
        analytics_enabled=False,
        store_backend_defaults=base.InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        progress_bars=base.ProgressBarsConfig(globally=False),
    )
    frame = summary.to_pandas()
    frame.index = summary["detector_id"].to_list()  # so that findings name detectors
    asset = gx.get_context(config, mode="ephemeral").data_sources.add_pandas("day").add_dataframe_asset("detectors")
    return asset.add_batch_definition_whole_dataframe("all").get_batch({"dataframe": frame})


def _expectation(given: Expectation, place: str) -> Any:
    from great_expectations.expectations.expectation_configuration import ExpectationConfiguration
    from great_expectations.expectations.registry import list_registered_expectation_implementations

    keys = ("type", "kwargs", "severity", "description", "meta", "notes", "id", "rendered_content")
    kwargs = given.get("kwargs", {})
    if not isinstance(kwargs, dict):
        raise UsageError(f"{place}: `kwargs` must be a JSON object.")
    columns = [kwargs[key] for key in ("column", "column_A", "column_B") if key in kwargs]
    if isinstance(several := kwargs.get("column_list"), list):
        columns += several
    if any(isinstance(value, dict) and "$PARAMETER" in value for value in kwargs.values()):
        raise UsageError(f"{place}: nothing gives a $PARAMETER its value here. Write the value in its place.")
    for what, words, known in (
        ("key", list(given), keys),
        ("type", [given.get("type", "")], list_registered_expectation_implementations()),
        ("column", columns, list(DETECTOR_SUMMARY.columns)),
    ):
        for word in words:
            if word not in known:
                raise UsageError(f'{place}: unknown {what} "{word}". Did you mean "{nearest(str(word), known)}"?')
    try:
        return ExpectationConfiguration(**{key: given[key] for key in keys[:4] if key in given}).to_domain_obj()
    except Exception as error:  # its checks raise errors of many unrelated kinds
        raise UsageError(f"{place}: {' '.join(str(error).split())}") from None


def _raise_if_broken(info: dict[str, Any], place: str) -> None:
    """An expectation that could not be checked must not pass for one that was merely unmet."""
    for problem in (info, *info.values()):
        if hasattr(problem, "get") and problem.get("raised_exception"):
            raise StepRefused(f"{place} could not be checked: {problem['exception_message']}")


def _finding(result: dict[str, Any]) -> str:
    if "unexpected_count" not in result:
        return f"found {result.get('observed_value')}"
    checked = result["element_count"] - (result.get("missing_count") or 0)
    examples = ", ".join(map(str, (result.get("partial_unexpected_index_list") or [])[:EXAMPLES]))
    return f"{result['unexpected_count']} of {checked} detectors fail" + (f", such as {examples}" if examples else "")
