import json
import re
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest

from roadlake.data_lake import gate
from roadlake.data_lake.errors import StepRefused, UsageError
from roadlake.data_lake.tables.prepare import DETECTOR_SUMMARY
from tests.support import make_site, query, roadlake, run_steps
from tests.tasks.prepare.readings import DAY, change, put_readings, readings

BETWEEN = "expect_column_values_to_be_between"


def suite(*expectations):
    return json.dumps({"name": "ours", "expectations": expectations})


def summary(vehicles):
    rows = pl.DataFrame({"detector_id": [f"d{k}" for k in range(len(vehicles))], "vehicles": vehicles})
    return DETECTOR_SUMMARY.conform(pl.concat([DETECTOR_SUMMARY.empty(), rows], how="diagonal_relaxed"))


def test_a_feed_in_the_wrong_unit_is_refused_and_the_last_good_version_stays(tmp_path, capfd):
    site = make_site(tmp_path)
    put_readings(site, readings(site))
    run_steps(site, "prepare")
    good = site.lake.record("prepare", DAY)
    put_readings(site, change(readings(site), True, occupancy=pl.col("occupancy") * 100))
    (failure,) = run_steps(site, "prepare", raising=False).failures
    assert (
        failure.refused
        and "quality gate" in failure.message
        and "6 of 6 detectors fail, such as A:1" in failure.message
    )
    assert site.lake.record("prepare", DAY) == good
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("severity", ["warning", "critical"])
def test_a_sites_own_suite_warns_or_refuses(tmp_path, severity):
    busy = {"type": BETWEEN, "kwargs": {"column": "vehicles", "min_value": 50_000}, "description": "Lanes are busy"}
    site = make_site(tmp_path, {"expectations/ours.json": suite(busy | {"severity": severity})})
    put_readings(site, readings(site))
    failures = run_steps(site, "prepare", raising=False).failures
    if severity == "critical":
        assert '"Lanes are busy" (suite ours)' in failures[0].message and site.lake.days("prepare") == []
    else:
        assert not failures and "Lanes are busy" in site.lake.record("prepare", DAY).notes[0]
        results = query(site, "SELECT suite, bool_and(success) FROM gate_results GROUP BY ALL ORDER BY ALL")
        assert results.rows() == [("ours", False), ("roadlake", True)]


def test_a_suite_saved_by_great_expectations_can_replace_the_built_in_one(tmp_path):
    import great_expectations as gx

    gate.validate(summary([1]), {})
    mean = gx.expectations.ExpectColumnMeanToBeBetween(column="vehicles", max_value=5)
    saved = json.dumps(gx.ExpectationSuite("any", [mean]).to_json_dict())
    make_site(tmp_path, {"expectations/roadlake.json": saved, "expectations/notes.txt": "Not a suite."})
    results = gate.validate(summary([4, 8]), gate.load_suites(tmp_path))
    assert results.select("suite", "severity", "success", "found").rows() == [
        ("roadlake", "critical", False, "found 6.0")
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "cannot be read as JSON"),
        ("[]", "must hold"),
        (suite({"type": "expect_column_value_to_be_between"}), f'Did you mean "{BETWEEN}"'),
        (suite({"type": BETWEEN, "kwarg": {}}), 'Did you mean "kwargs"'),
        (suite({"type": BETWEEN, "kwargs": {"column": "vehicle", "min_value": 1}}), 'Did you mean "vehicles"'),
        (suite({"type": BETWEEN, "kwargs": {"column": "vehicles", "minimum": 1}}), "minimum"),
        (suite({"type": BETWEEN, "kwargs": {"column": "vehicles", "min_value": 1}, "severity": "fatal"}), "fatal"),
        (suite({"type": BETWEEN, "kwargs": {"column": "lane", "min_value": {"$PARAMETER": "x"}}}), "PARAMETER"),
        (suite({"type": "expect_compound_columns_to_be_unique", "kwargs": {"column_list": ["lanes"]}}), '"lane"'),
    ],
)
def test_a_wrong_suite_is_named_with_its_mistake(tmp_path, text, message):
    make_site(tmp_path, {"expectations/ours.json": text})
    with pytest.raises(UsageError, match=rf"expectations/ours\.json.*{message}"):
        gate.check_suites(tmp_path)


def test_a_wrong_suite_stops_a_run_before_it_does_anything(tmp_path):
    make_site(tmp_path, {"expectations/ours.json": "{", "inbox/a.csv": "station_id,timestamp,volume\nA,0,1\n"})
    result = roadlake("run", site=tmp_path)
    assert (result.returncode, "expectations/ours.json" in result.stderr) == (2, True)
    assert not (tmp_path / "lake").exists()


def test_an_expectation_that_cannot_be_checked_refuses_the_day_whatever_its_severity():
    text_as_number = {"type": BETWEEN, "kwargs": {"column": "detector_id", "min_value": 1}, "severity": "info"}
    with pytest.raises(StepRefused, match=r"ours\.json, expectation 1 could not be checked"):
        gate.validate(summary([1]), {"ours": [text_as_number]})


def test_days_checked_on_threads_get_their_own_results():
    suites = {"ours": [{"type": "expect_column_max_to_be_between", "kwargs": {"column": "vehicles", "max_value": 3}}]}
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda n: gate.validate(summary([n]), suites)["found"].item(), range(8)))
    assert found == [f"found {n}.0" for n in range(8)]


ARGUMENTS = {
    "column_A": "vehicles",
    "column_B": "reported_hours",
    "column_list": ["vehicles", "reported_hours"],
    "column_set": ["vehicles"],
    "value_set": ["2025"],
    "value_pairs_set": [[1, 1]],
    "quantile_ranges": {"quantiles": [0.5], "value_ranges": [[0, 1]]},
    "partition_object": {"values": ["2025", "2026"], "weights": [0.5, 0.5]},
    "type_": "float64",
    "type_list": ["float64"],
    "min_value": 1,
    "value": 1,
    "sum_total": 1,
    "threshold": 1,
    "double_sided": True,
    "json_schema": {"type": "number"},
    "regex": "5",
    "regex_list": ["5"],
    "strftime_format": "%Y",
}
ON_TEXT = "set|kl_div|length|parseable|match"
FOR_SQL = "like_pattern|other_table|query_results|unexpected_rows"


def test_every_built_in_expectation_gives_a_finding_or_is_refused_before_the_run(tmp_path):
    from great_expectations.expectations import registry

    expectations = []
    for name in registry.list_registered_expectation_implementations():
        fields = registry.get_expectation_impl(name).__fields__
        arguments = ARGUMENTS | {"column": "status" if re.search(ON_TEXT, name) else "vehicles"}
        expectation = {"type": name, "kwargs": {key: value for key, value in arguments.items() if key in fields}}
        if re.search(FOR_SQL, name):
            make_site(tmp_path, {"expectations/ours.json": suite(expectation)})
            with pytest.raises(UsageError, match="needs an SQL database"):
                gate.check_suites(tmp_path)
        else:
            expectations.append(expectation)
    rows = summary([5.0, 7.0, 9.0]).with_columns(status=pl.Series(["2025", "2025", "2026"]), reported_hours=24.0)
    results = gate.validate(rows, {"ours": expectations})
    found = dict(zip((expectation["type"] for expectation in expectations), results["found"], strict=True))
    assert len(found) > 45
    assert [name for name, text in found.items() if "None" in text] == []
    assert "2026" in found["expect_column_distinct_values_to_be_in_set"]
    assert "2026" in found["expect_column_distinct_values_to_equal_set"]
