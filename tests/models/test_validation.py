import numpy as np
import pytest
from sklearn.metrics import mean_absolute_error, root_mean_squared_error

from roadlake.models.day_types import Likeness, likeness
from roadlake.models.validation import error_metrics, error_quantile, rank_methods


def test_metrics_agree_with_scikit_learn():
    truth, estimate = np.random.default_rng(0).normal(size=(2, 50))
    metrics = error_metrics(estimate - truth, np.arange(50) < 10)
    assert metrics["mae"] == pytest.approx(mean_absolute_error(truth, estimate))
    assert metrics["rmse"] == pytest.approx(root_mean_squared_error(truth, estimate))
    assert metrics["coverage"] == 0.2


def test_a_tie_goes_to_the_earlier_method_and_an_unscored_one_comes_last():
    assert rank_methods({"none": np.inf, "simple": 2.00001, "fancy": 2.0}) == ["simple", "fancy", "none"]


@pytest.mark.parametrize(("min_gain", "first"), [(1.0, "usual"), (0.2, "usual"), (0.05, "rival")])
def test_a_preferred_method_must_be_beaten_by_the_margin(min_gain, first):
    assert rank_methods({"rival": 0.9, "usual": 1.0}, "usual", min_gain)[0] == first


def test_a_quantile_of_few_errors_holds_for_a_further_one():
    errors = np.abs(np.random.default_rng(0).normal(size=(6000, 21)))
    held = [row[-1] <= error_quantile(row[:-1], 0.9) for row in errors]
    assert np.mean(held) == pytest.approx(0.9, abs=0.012)  # NumPy's default gives 0.86


def test_like_days():
    same, similar, unlike = Likeness.SAME, Likeness.SIMILAR, Likeness.UNLIKE
    assert likeness(0, np.arange(7)).tolist() == [same] * 5 + [unlike] * 2
    assert likeness(5, np.arange(7)).tolist() == [unlike] * 5 + [same, similar]
