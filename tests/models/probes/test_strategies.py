"""Each sampling strategy sends what its rule says."""

import numpy as np
import pytest

from roadlake.models.probes.strategies import STRATEGIES, Traffic, replay, travel_time_error

QUEUE = slice(100, 200)
SLOW = slice(300, 400)


@pytest.fixture(scope="module")
def traffic():
    """A queue that history expects, and a slow spell that it does not. The first station is dark for a while."""
    usual = np.full((10, 500), 60.0)
    usual[:, QUEUE] = 20
    speed = usual.copy()
    volume = np.full(usual.shape, 40.0)
    speed[:, SLOW] = 48
    speed[0, :50] = np.nan
    return Traffic(30, 0.5 * np.arange(10), np.full(10, 55.0), np.full(10, 3.0), speed, volume, usual, volume)


def test_the_error_is_the_thesiss_example():
    assert travel_time_error(np.array([40, 10]), np.array([50, 20])) == pytest.approx([14.55, 96], abs=0.01)


@pytest.mark.parametrize(
    ("strategy", "free", "queued", "slow"),
    [
        ("rs", 40, 40, 40),
        ("sl_ts", 0, 40, 40),
        ("h_ts", 0, 0, 40),
        ("fd_ts", 0, 0.5, 0.5),
        ("ds", 1, 1, 1),
        ("ds_sl", 0, 1, 0),
        ("bds", 0.4, 0.4, 0.4),
    ],
)
def test_reports_per_place_and_step(traffic, strategy, free, queued, slow):
    sent = replay(traffic, strategy, 1.0).reports
    assert [sent[:, span].mean() for span in (slice(50, 100), QUEUE, SLOW)] == pytest.approx(
        [free, queued, slow], rel=0.12
    )
    assert not sent[0, :50].any()


def test_semi_autonomous_vehicles_report_changes(traffic):
    sas, thinned, queued = (replay(traffic, name, 1.0).reports for name in ("sas", "sas_fd", "sas_fd_sl"))
    assert (sas[:, [100, 200]] == 40).all() and not sas[:, :100].any() and sas[:, QUEUE].mean() < 20
    assert thinned[:, QUEUE].mean() < 0.2 and queued[:, QUEUE].mean() == pytest.approx(0.5, rel=0.12)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_strategy_beats_the_limit_with_some_of_the_equipped_vehicles(traffic, strategy):
    served = replay(traffic, strategy, 0.1, seed=4)
    everyone = replay(traffic, "rs", 0.1, seed=4)
    assert (served.reports <= everyone.reports).all() and everyone.reports[1:].mean() == pytest.approx(4, rel=0.03)
    assert ((served.speed_mph >= 0) & (served.speed_mph <= 55)).all()
    error, unaided = (
        np.nanmean(travel_time_error(estimate, traffic.capped_mph)) for estimate in (served.speed_mph, 55)
    )
    assert error < 0.7 * unaided
    np.testing.assert_array_equal(served, replay(traffic, strategy, 0.1, seed=4))


@pytest.mark.parametrize(("strategy", "rate", "words"), [("fd", 0.1, "choose from rs"), ("rs", 5, "at most 1")])
def test_bad_input_is_named(traffic, strategy, rate, words):
    with pytest.raises(ValueError, match=words):
        replay(traffic, strategy, rate)


def test_the_budget_reaches_every_place(traffic):
    sent = replay(traffic, "bds", 1.0).reports[:, 50:]
    assert sent.reshape(10, -1, 30).any(axis=2).all()
