-- The result of each expectation of the quality gate, on each published day.
SELECT day, suite, position, expectation, severity, success, found
FROM stored.gate_results
