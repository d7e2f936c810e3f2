import numpy as np
import pytest

from roadlake.models.health.diagnose import diagnose
from roadlake.models.health.faults import Fault
from roadlake.models.regularise.samples import Samples

FROM, TO = 1203, 1443  # two hours of the morning, off the five-minute blocks


def station(lanes=3, interval_s=30, peak_vph=1300, seed=0):
    """Volume, occupancy and speed (lane, time) of a sound day with a quiet night."""
    rng = np.random.default_rng(seed)
    hour = np.arange(0, 86_400, interval_s) / 3600
    flow = peak_vph * (0.03 + np.exp(-(((hour - 13) / 5) ** 4)))
    volume = rng.poisson(flow * interval_s / 3600, (lanes, len(hour))).astype(float)
    speed = rng.normal(65, 3, volume.shape).round()
    occupancy = volume * rng.normal(20, 1, volume.shape) / (speed * 5280 / 3600 * interval_s)
    return volume, occupancy, np.where(volume > 0, speed, np.nan)


def diagnose_day(values, interval_s=30, start_s=0, **options):
    result = diagnose(Samples.regular(interval_s, *values, start_s=start_s), **options)
    return result, result.faults.reshape(values[0].shape)


@pytest.mark.parametrize("interval_s", [20, 30, 300, 900, 3600])
@pytest.mark.parametrize("peak_vph", [40, 1300])
def test_a_sound_day_is_good_at_any_step(interval_s, peak_vph):
    result, faults = diagnose_day(station(interval_s=interval_s, peak_vph=peak_vph), interval_s)
    assert result.status == ["good"] * 3 and not faults.any()


RUNS = {
    Fault.DEAD: (0, 0, np.nan),
    Fault.STUCK_ON: (0, 1, np.nan),
    Fault.FROZEN: (7, 0.06, 61),
}


@pytest.mark.parametrize("fault", RUNS)
@pytest.mark.parametrize("lanes", [1, 3])
def test_a_fault_of_two_hours_masks_exactly_those(fault, lanes):
    values = station(lanes)
    for array, value in zip(values, RUNS[fault], strict=True):
        array[0, FROM:TO] = value
    result, faults = diagnose_day(values)
    assert np.flatnonzero(faults).tolist() == list(range(FROM, TO)) and (faults[0, FROM:TO] & fault).all()
    assert result.status == ["suspect"] + ["good"] * (lanes - 1)
    assert "(240 of 2880 readings, 10:01 to 12:01)" in result.reason[0]
    assert result.masked_share[0] == pytest.approx(240 / 2880) == np.isnan(result.usable.volume).sum() / 2880


@pytest.mark.parametrize("fault", RUNS)
@pytest.mark.parametrize(("interval_s", "hours"), [(30, (0, 24)), (30, (7, 8)), (300, (0, 24)), (3600, (0, 24))])
def test_a_fault_that_lasts_throughout_is_bad_at_any_step_and_on_a_partial_day(fault, interval_s, hours):
    values = [x[:, hours[0] * 3600 // interval_s : hours[1] * 3600 // interval_s] for x in station(3, interval_s)]
    for array, value in zip(values, RUNS[fault], strict=True):
        array[1] = value
    result, _ = diagnose_day(values, interval_s, hours[0] * 3600)
    assert result.status == ["good", "bad", "good"] and result.masked_share.tolist() == [0, 1, 0]
    assert np.isnan(result.usable.occupancy[result.usable.first[1] : result.usable.first[2]]).all()


def test_a_station_of_zeros_is_bad_for_a_day_but_not_for_an_hour_of_the_night():
    values = station()
    for array in values:
        array[:] = 0
    assert diagnose_day(values)[0].status == ["bad"] * 3
    night = [x[:, :120] for x in values]
    assert diagnose_day(night)[0].status == ["good"] * 3


@pytest.mark.parametrize(
    ("fault", "change", "kept"),
    [
        (Fault.CHATTER, lambda n, o, v, k: (np.where(k % 3, n, 60), o, v), ()),
        (Fault.HIGH_OCCUPANCY, lambda n, o, v, k: (n, 0.75 + o, v), ()),
        (Fault.SPIKES, lambda n, o, v, k: (n, o + 0.4 * (k % 3 == 0), v), ()),
        (Fault.INTERMITTENT, lambda n, o, v, k: (n * (k % 3 > 0), o, v), ()),
        (Fault.OVERCOUNT, lambda n, o, v, k: (np.minimum(n + 18, 37), o, v), ()),
        (Fault.NO_OCCUPANCY, lambda n, o, v, k: (n, 0, v), ("volume", "speed_mph")),
        (Fault.SPEED_DISAGREES, lambda n, o, v, k: (n, o, v / 4), ("volume", "occupancy")),
        (Fault.FROZEN_SPEED, lambda n, o, v, k: (n, o, 55), ("volume", "occupancy")),
        (Fault.UNDERCOUNT, lambda n, o, v, k: (k % 3 == 0, o * (k % 3 == 0) / 9, v), ("volume", "occupancy")),
    ],
    ids=lambda item: item.name if isinstance(item, Fault) else "",
)
def test_each_subtler_fault_is_named_and_masks_only_its_time_and_its_values(fault, change, kept):
    values = station()
    changed = change(*(array[1, FROM:TO] for array in values), np.arange(TO - FROM))
    for array, value in zip(values, changed, strict=True):
        array[1, FROM:TO] = value
    result, faults = diagnose_day(values)
    assert result.status == ["good", "suspect", "good"]
    assert (faults[1, FROM:TO] & fault > 0).mean() > 0.85
    assert not faults[1, : FROM - 10].any() and not faults[1, TO + 10 :].any()
    for name in ("volume", "occupancy"):
        assert np.isnan(getattr(result.usable, name)[2880 + FROM + 60]) == (name not in kept)


@pytest.mark.parametrize("standing", [[0, 1, 2], [2]], ids=["every lane for 40 minutes", "one lane for 8"])
@pytest.mark.parametrize("min_occupancy", [1, 0.7])
def test_a_real_standstill_is_no_fault(standing, min_occupancy):
    volume, occupancy, speed = values = station()
    rng = np.random.default_rng(1)
    queue = slice(FROM, TO)
    still = slice(FROM + 60, FROM + (140 if len(standing) > 1 else 76))
    volume[:, queue] = rng.poisson(4, (3, 240))
    speed[:, queue] = rng.uniform(2, 15, (3, 240))
    occupancy[:, queue] = rng.uniform(0.2, 0.9, (3, 240))
    volume[standing, still] = 0
    occupancy[standing, still] = rng.uniform(min_occupancy, 1, still.stop - still.start)
    assert not diagnose_day(values)[1].any()


def test_one_lane_queueing_for_an_exit_is_no_fault():
    volume, occupancy, _ = station()
    occupancy[2, FROM:TO] = np.random.default_rng(0).uniform(0.15, 0.7, 240)
    assert not diagnose_day((volume, occupancy))[1].any()


def test_a_lane_that_dies_for_two_hours_of_the_night_is_found():
    volume, occupancy, _ = station()
    volume[0, 120:360] = occupancy[0, 120:360] = 0
    assert (diagnose_day((volume, occupancy))[1][0, 120:360] == Fault.DEAD).all()


def test_a_quiet_ramp_is_good_and_one_with_no_vehicle_all_day_is_bad():
    volume = np.zeros((2, 2880))
    volume[0, np.random.default_rng(0).integers(1700, 2300, 25)] = 1
    result, _ = diagnose_day((volume, volume / 100), station=[0, 1], mainline=[False, False])
    assert result.status == ["good", "bad"]


def test_impossible_values_are_masked_one_by_one_and_codes_for_no_value_are_no_fault():
    volume, occupancy, speed = values = station(1)
    volume[0, 1500:1503] = (-3, 38, -1)
    occupancy[0, 1510] = 1.2
    speed[0, 1520:1524] = (-20, 320, 0, -1)
    volume[0, 1530] = occupancy[0, 1530] = 0
    speed[0, 1530] = 255
    result, faults = diagnose_day(values)
    assert np.flatnonzero(faults).tolist() == [1500, 1501, 1510, 1520, 1521]
    assert np.flatnonzero(np.isnan(result.usable.volume)).tolist() == [1500, 1501, 1502]
    assert np.isnan(result.usable.speed_mph[[1520, 1521, 1522, 1523, 1530]]).all()
    assert result.status == ["good"] and "impossible" in result.reason[0]


def test_a_detector_without_values_has_no_data():
    values = station(2)
    for array in values:
        array[0] = np.nan
    assert diagnose_day(values)[0].status == ["no_data", "good"]
