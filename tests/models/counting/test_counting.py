"""Seeded properties of the rules for intervals, zeros and twins, at many rates and periods."""

import numpy as np
import pytest

from roadlake.models.counting.periods import Records, find_intervals, has_uneven_records
from roadlake.models.counting.resent import find_resent
from roadlake.models.counting.shared_lanes import MAX_TWIN_DISPERSION, dispersion_so_far
from roadlake.models.counting.zeros import find_omitted_zeros

DAY_S = 86_400


def draw_day(seed):
    """A random generator, and the period, stamps and counts of a lane that carries 100 to 1,500 veh/h at noon."""
    rng = np.random.default_rng(seed)
    period_s = float(rng.choice([20, 30, 60, 300, 900]))
    start_s = np.arange(0, DAY_S, period_s)
    flow_vph = rng.uniform(100, 1500) * (0.1 + 0.9 * np.sin(np.pi * start_s / DAY_S) ** 2)
    return rng, period_s, start_s, rng.poisson(flow_vph * period_s / 3600).astype(float)


@pytest.mark.parametrize("seed", range(40))
def test_lost_and_jittered_polls_are_neither_copies_nor_longer_records(seed):
    rng, period_s, start_s, volume = draw_day(seed)
    kept = rng.random(len(start_s)) > rng.uniform(0, 0.5)
    start_s = (start_s + rng.uniform(0, 0.2 * period_s, len(start_s)).round())[kept]
    volume = volume[kept]
    gap_s = np.diff(start_s, append=np.nan)
    assert not find_resent(start_s, volume[:, None]).any()
    assert not has_uneven_records(np.zeros(len(volume), int), gap_s, volume, 1).any()
    records = Records(start_s, volume, volume * np.nan, volume * np.nan)
    assert set(find_intervals(records, gap_s, period_s, 3600)) == {period_s}


@pytest.mark.parametrize("seed", range(20))
def test_exactly_the_copies_are_found_however_many_there_are(seed):
    rng, _, start_s, volume = draw_day(seed)
    again = np.flatnonzero(rng.random(len(start_s)) < rng.uniform(0.02, 1.2))
    all_s = np.append(start_s, start_s[again] + rng.integers(1, 6, len(again)))
    order = np.argsort(all_s)
    is_resent = find_resent(all_s[order], np.append(volume, volume[again])[order, None])
    np.testing.assert_array_equal(is_resent, order >= len(start_s))


@pytest.mark.parametrize("seed", range(20))
def test_omitted_zeros_come_back_except_in_an_outage_and_causally_too(seed):
    _, period_s, start_s, volume = draw_day(seed)
    in_outage = (start_s >= 12 * 3600) & (start_s < 13 * 3600)
    sent = (volume > 0) & ~in_outage

    def zeros_s(sent, causal):
        count = sent.sum()
        readings = (np.zeros(count, int), start_s[sent], np.full(count, period_s), volume[sent])
        return np.sort(find_omitted_zeros(*readings, DAY_S, causal).start_s)

    away_from_outage = np.abs(start_s - 12.5 * 3600) > 2700
    is_found = np.isin(start_s, zeros_s(sent, causal=False))
    np.testing.assert_array_equal(is_found[away_from_outage], volume[away_from_outage] == 0)
    assert not is_found[in_outage].any()
    whole, cut = (zeros_s(sent & (start_s < end_s), causal=True) for end_s in (DAY_S, 4 * 3600))
    np.testing.assert_array_equal(whole[whole < 4 * 3600], cut[cut < 4 * 3600])


@pytest.mark.parametrize("seed", range(20))
def test_a_twin_that_misses_vehicles_is_told_from_a_lane_with_the_same_demand(seed):
    rng = np.random.default_rng(seed)
    demand = rng.uniform(5, 150) * (0.1 + np.sin(np.linspace(0, np.pi, 288)) ** 2)
    volume, other_lane = rng.poisson(demand, (2, 288))
    twin = rng.binomial(volume, rng.uniform(0.85, 1))
    assert dispersion_so_far(volume, twin)[-1] < MAX_TWIN_DISPERSION < dispersion_so_far(volume, other_lane)[-1]
