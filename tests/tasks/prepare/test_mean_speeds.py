"""Every mean of speeds in `prepare` and in its causal form follows the rule of `mean_speed`."""

from functools import partial

import numpy as np
import pytest

from roadlake.models.means import mean_speed
from roadlake.models.regularise.grid import regularise
from roadlake.models.regularise.samples import Samples, causal_means
from roadlake.tasks.prepare.traffic import combine_lanes

SPEEDS_MPH = np.array([[60.0, 20.0, 40.0]])


def over_lanes(volume):
    missing = np.full((3, 1), np.nan)
    return combine_lanes(120 * volume.T, missing, SPEEDS_MPH.T, missing, np.zeros(3, int), np.array([[3]]))["speed_mph"]


def on_the_grid(volume):
    return regularise(Samples.regular(30, volume, speed_mph=SPEEDS_MPH), 90, 1).speed_mph


def in_the_causal_form(volume):
    return causal_means(Samples.regular(30, volume, speed_mph=SPEEDS_MPH), 90, 1).speed_mph


@pytest.mark.parametrize("average", [over_lanes, on_the_grid, in_the_causal_form])
@pytest.mark.parametrize(
    ("volume", "expected_mph"),
    [
        ([10, 5, 1], 16 / (10 / 60 + 5 / 20 + 1 / 40)),
        ([1, np.nan, np.nan], 60),
        ([np.nan, np.nan, np.nan], 3 / (1 / 60 + 1 / 20 + 1 / 40)),
    ],
    ids=["all counted", "one counted", "none counted"],
)
def test_it_agrees_with_mean_speed(average, volume, expected_mph):
    volume = np.array([volume], float)
    by_the_rule = mean_speed(SPEEDS_MPH, 120 * volume, partial(np.sum, axis=1)).item()
    assert by_the_rule == pytest.approx(expected_mph, rel=1e-8)
    assert average(volume).item() == pytest.approx(by_the_rule, rel=1e-8)


def test_a_bridged_speed_has_no_weight_beside_a_real_one_without_a_count():
    speed_mph = np.array([[60, np.nan, 20, 20]])
    samples = Samples.regular(30, np.full((1, 4), np.nan), speed_mph=speed_mph)
    assert regularise(samples, 60, 2).speed_mph[0] == pytest.approx([60, 20])
