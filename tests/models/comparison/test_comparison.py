"""The comparisons on hourly arrays: each sensor fault is found, and each change of the road is left alone."""

import numpy as np
import pytest

from roadlake.models.comparison.compare import find_faults
from roadlake.models.comparison.hourly import HourlyTraffic, Placement, Symptom, median_of_known

STATIONS = 8
LANES = 3
DAYTIME = slice(8, 18)


class Road:
    """Arrays are (station, lane, day, hour). Each station has its own level, as between uncounted ramps."""

    def __init__(self, days=5, seed=0):
        self.rng = np.random.default_rng(seed)
        demand_vph = 150 + 1300 * np.clip(np.sin(np.pi * (np.arange(24) - 4) / 20), 0, None)
        level = self.rng.uniform(0.8, 1.1, (STATIONS, 1, 1, 1)) * self.rng.uniform(0.9, 1.1, (STATIONS, LANES, 1, 1))
        self.flow_vph = level * self.rng.uniform(0.9, 1.1, (days, 1)) * demand_vph
        self.speed_mph = np.broadcast_to(np.array([70.0, 66, 62])[:, None, None], self.flow_vph.shape).copy()

    def sense(self, occupancy=True):
        flow_vph = self.rng.poisson(self.flow_vph).astype(float)
        speed_mph = self.speed_mph * self.rng.normal(1, 0.01, flow_vph.shape)
        covered = flow_vph * 20 / 5280 / speed_mph * self.rng.normal(1, 0.02, flow_vph.shape)
        return HourlyTraffic(flow_vph, covered if occupancy else covered * np.nan, speed_mph)


def findings(traffic, limit_mph=np.nan):
    """{(station, lane): finding}"""
    on_one_road = np.zeros(STATIONS, int)
    station = np.repeat(np.arange(STATIONS), LANES)
    limits = np.broadcast_to(limit_mph, STATIONS)
    placement = Placement(station, np.ones(len(station)), on_one_road, on_one_road, 0.5 * np.arange(STATIONS), limits)
    by_detector = HourlyTraffic(*(values.reshape(len(station), -1, 24) for values in traffic))
    found = find_faults(by_detector, placement)
    return {divmod(int(row), LANES): finding for finding in found for row in finding.detectors}


def whole(station):
    return {(station, lane) for lane in range(LANES)}


def test_the_median_agrees_with_numpy():
    values = np.random.default_rng(0).normal(size=(40, 7))
    values[values > 1] = np.nan
    assert median_of_known(values) == pytest.approx(np.nanmedian(values, axis=1))


@pytest.mark.parametrize("days", [1, 2, 6])
@pytest.mark.parametrize("occupancy", [True, False])
def test_sound_roads_have_no_masked_fault(days, occupancy):
    found = [finding for seed in range(10) for finding in findings(Road(days, seed).sense(occupancy)).values()]
    assert not any(finding.certain for finding in found)
    assert len(found) <= 0.03 * 10 * STATIONS * LANES


@pytest.mark.parametrize("occupancy", [True, False])
@pytest.mark.parametrize("factor", [0.75, 1.25, 2.0])
@pytest.mark.parametrize("quantity", ["flow_vph", "speed_mph"])
@pytest.mark.parametrize("lanes", [slice(None), slice(1, 2)], ids=["station", "lane"])
def test_a_wrong_factor_is_masked_at_its_own_place_only(lanes, quantity, factor, occupancy):
    traffic = Road().sense(occupancy)
    getattr(traffic, quantity)[3, lanes, -1] *= factor
    found = findings(traffic)
    assert set(found) == {(3, lane) for lane in range(LANES)[lanes]}
    assert all(finding.certain and finding.hours[DAYTIME].all() for finding in found.values())


def test_a_fault_of_some_hours_leaves_the_others():
    traffic = Road().sense()
    traffic.speed_mph[4, :, -1, 12:17] *= 0.6
    found = findings(traffic)
    assert set(found) == whole(4)
    assert np.flatnonzero(found[4, 0].hours).tolist() == [12, 13, 14, 15, 16]
    assert found[4, 0].ratio == pytest.approx(0.6, abs=0.03)


def test_a_sound_station_between_two_wrong_ones_is_cleared():
    traffic = Road().sense(occupancy=False)
    traffic.flow_vph[[2, 4], :, -1] *= 1.3
    assert set(findings(traffic)) == whole(2) | whole(4)


@pytest.mark.parametrize("days", [1, 6])
@pytest.mark.parametrize("occupancy", [True, False])
def test_a_radar_that_has_always_read_too_slow_is_masked(days, occupancy):
    traffic = Road(days).sense(occupancy)
    traffic.speed_mph[5] *= 0.6
    found = findings(traffic)
    assert set(found) == whole(5)
    assert (found[5, 0].symptom, found[5, 0].certain) == (Symptom.SPEED_LEVEL, True)


def test_a_slow_zone_keeps_its_speeds():
    road = Road()
    road.speed_mph[5] *= 0.7
    assert not findings(road.sense(occupancy=False), limit_mph=np.where(np.arange(STATIONS) == 5, 45, 65))
    assert not any(finding.certain for finding in findings(road.sense()).values())  # the occupancy confirms it


def test_sensitive_single_loops_after_an_exit_keep_their_counts():
    road = Road()
    road.flow_vph[3] *= 0.6
    traffic = road.sense()
    traffic.occupancy[3] *= 1.7
    traffic.speed_mph[:] = np.nan
    assert not any(finding.certain for finding in findings(traffic).values())


def holiday(road):
    road.flow_vph[:, :, -1] *= 0.55


def snow(road):
    holiday(road)
    road.speed_mph[:, :, -1] = 35


def diversion(road):
    road.flow_vph[4:, :, -1, DAYTIME] *= 0.5


def diversion_after_the_first_station(road):
    road.flow_vph[1:, :, -1, DAYTIME] *= 0.5


def closure(road):
    road.flow_vph[3:, :, -1, DAYTIME] = 0


def lane_closure(road):
    road.flow_vph[3, :2, -1, DAYTIME] += road.flow_vph[3, 2, -1, DAYTIME] / 2
    road.flow_vph[3, 2, -1, DAYTIME] = 0


def lane_avoided(road):
    road.flow_vph[3, :2, -1] += road.flow_vph[3, 2, -1] * 0.2
    road.flow_vph[3, 2, -1] *= 0.6


def queue_at_one_station(road):
    road.speed_mph[3, :, -1, 14:19] = 25


def queue_in_one_lane(road):
    road.speed_mph[3, 2, -1, 14:19] = 15


def night_works(road):
    road.flow_vph[3, :, -1, :5] *= 0.6


@pytest.mark.parametrize(
    "change",
    [
        holiday,
        snow,
        diversion,
        diversion_after_the_first_station,
        closure,
        lane_closure,
        lane_avoided,
        queue_at_one_station,
        queue_in_one_lane,
        night_works,
    ],
)
def test_what_the_road_does_is_no_fault(change):
    road = Road()
    change(road)
    assert findings(road.sense()) == {}
    assert not any(finding.certain for finding in findings(road.sense(occupancy=False)).values())


def test_a_copy_is_masked_and_its_original_is_kept():
    road = Road()
    road.flow_vph[6] = 0.8 * road.flow_vph[1]
    traffic = road.sense()
    for values in traffic:
        values[6, :, -1] = values[1, :, -1]
    found = findings(traffic)
    assert set(found) == whole(6)
    assert (found[6, 0].symptom, found[6, 0].certain) == (Symptom.COPY, True)


def test_if_every_station_has_one_series_it_is_flagged_and_kept():
    traffic = Road(days=1).sense()
    for values in traffic:
        values[:] = values[0]
    found = findings(traffic)
    assert len(found) == STATIONS * LANES
    assert not any(finding.certain for finding in found.values())


def test_a_repaired_station_is_not_flagged_for_returning_to_its_old_level():
    traffic = Road(days=11).sense()
    traffic.flow_vph[3, :, 3:-1] *= 0.7
    assert findings(traffic) == {}
