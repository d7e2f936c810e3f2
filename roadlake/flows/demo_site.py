"""Writes the demo's raw files: a simulated corridor, as loops, radars and phones would report it, faults included."""

from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from roadlake.flows.new_site import write_site
from roadlake.models.arrays import Floats
from roadlake.models.simulate import (
    CELL_MI,
    STEP_S,
    STEPS_PER_DAY,
    SimulatedRoad,
    SimulatedTraffic,
    sample_probes,
    simulate,
    watch_lanes,
)

TIMEZONE = "America/Chicago"
FIRST_DAY = date(2025, 5, 5)  # a Monday
CORRIDOR = "Demo Freeway NB"
FIRST_MILEPOST = 10.0
ROAD = SimulatedRoad(length_mi=6.0, lanes=3, free_flow_mph=68.0, off_ramp_mi=1.7, on_ramp_mi=4.7)
RAMP_MPH = 40.0
STATION_CELLS = {f"S{n + 1:02}": cell for n, cell in enumerate((1, 6, 10, 15, 20, 25, 29, 34, 39, 44, 49, 54, 58))}
RADAR_SKEW_S = {"S02": 7.0, "S06": -11.0, "S10": 4.0}
VIRTUAL_STATION = "S08"
DEAD_LANE, STUCK_LANE = ("S04", 2), ("S09", 3)
PROBES_PER_DAY = 4000


class Truth(NamedTuple):
    """What really happened. `field` is by corridor, milepost and ts; `stations` by station_id and ts."""

    field: pl.DataFrame
    stations: pl.DataFrame


def write_demo_site(folder: Path, days: int = 4, seed: int = 0) -> Truth:
    """Settings, stations.csv and inbox/, and the truth in truth/, where the pipeline never looks."""
    rng = np.random.default_rng(seed)
    traffic = simulate(ROAD, days, rng)
    write_site(folder, TIMEZONE)
    _inventory().write_csv(folder / "stations.csv")
    for name in ("inbox/loops", "inbox/radar", "inbox/probes", "truth"):
        (folder / name).mkdir(exist_ok=True)
    fields = []
    for index in range(days):
        day = FIRST_DAY + timedelta(index)
        today = SimulatedTraffic(*(array[index] for array in traffic))
        _loops(today, day, rng).write_csv(folder / f"inbox/loops/{day}.csv", float_precision=4)
        _radar_polls(today, day, rng).write_csv(folder / f"inbox/radar/{day}.csv")
        _probes(today, day, rng).write_csv(folder / f"inbox/probes/{day}.csv", float_precision=2)
        fields.append(_field(today, day))
    field = pl.concat(fields)
    at_stations = _inventory().filter(kind="mainline").select("station_id", "milepost").join(field, on="milepost")
    truth = Truth(field, at_stations.sort("station_id", "ts"))
    for name, frame in truth._asdict().items():
        frame.write_parquet(folder / "truth" / f"{name}.parquet")
    return truth


def is_demo_site(folder: Path) -> bool:
    return (folder / "truth" / "stations.parquet").exists()


def _milepost(cell: int | np.ndarray) -> Floats:
    return np.round(FIRST_MILEPOST + (np.asarray(cell) + 0.5) * CELL_MI, 2)


def _stamps(day: date, seconds: Floats) -> pl.Series:
    """Naive local times, as most feeds give them."""
    return pl.Series(np.datetime64(day, "ms") + np.rint(seconds).astype("timedelta64[s]"))


def _inventory() -> pl.DataFrame:
    rows = [(name, float(_milepost(cell)), ROAD.lanes, "mainline", 65) for name, cell in STATION_CELLS.items()]
    rows += [("Exit", FIRST_MILEPOST + ROAD.off_ramp_mi, 1, "off_ramp", 40)]
    rows += [("Entrance", FIRST_MILEPOST + ROAD.on_ramp_mi, 1, "on_ramp", 40)]
    stations = pl.DataFrame(rows, ["station_id", "milepost", "lanes", "kind", "speed_limit_mph"], orient="row")
    along_mi = pl.col("milepost") - FIRST_MILEPOST
    return stations.with_columns(
        corridor=pl.lit(CORRIDOR),
        direction=pl.lit("increasing"),
        lat=(41.0 + along_mi / 69).round(5),
        lon=(-93.0 + 0.004 * (along_mi / 2).sin()).round(5),
    )


def _loops(traffic: SimulatedTraffic, day: date, rng: np.random.Generator) -> pl.DataFrame:
    """Single loops in the native table: counts and occupancy, no speed. One lane is dead and one is stuck on."""
    watched = {
        name: (traffic.flow_vph[cell], traffic.speed_mph[cell], ROAD.lanes)
        for name, cell in STATION_CELLS.items()
        if name not in (*RADAR_SKEW_S, VIRTUAL_STATION)
    }
    ramp_mph = np.full(STEPS_PER_DAY, RAMP_MPH)
    watched |= {"Exit": (traffic.off_ramp_vph, ramp_mph, 1), "Entrance": (traffic.on_ramp_vph, ramp_mph, 1)}
    stamps = _stamps(day, np.arange(STEPS_PER_DAY) * float(STEP_S)).dt.strftime("%Y-%m-%dT%H:%M:%S")
    frames = []
    for name, (flow, speed, lanes) in watched.items():
        readings = watch_lanes(flow, speed, lanes, name, rng)
        for lane in range(1, lanes + 1):
            volume, occupancy = readings.volume[lane - 1].astype(int), readings.occupancy[lane - 1]
            if (name, lane) in (DEAD_LANE, STUCK_LANE) and day > FIRST_DAY:
                volume, occupancy = 0 * volume, np.full_like(occupancy, (name, lane) == STUCK_LANE)
            columns = {"station_id": name, "timestamp": stamps, "lane": lane, "volume": volume, "occupancy": occupancy}
            frames.append(pl.DataFrame(columns))
    return pl.concat(frames).sort("timestamp", "station_id", "lane")


def _radar_polls(traffic: SimulatedTraffic, day: date, rng: np.random.Generator) -> pl.DataFrame:
    """An RTMS export: end stamps from skewed clocks, lost and repeated polls, and an outage at each radar."""
    frames = []
    for name, skew_s in RADAR_SKEW_S.items():
        cell = STATION_CELLS[name]
        readings = watch_lanes(traffic.flow_vph[cell], traffic.speed_mph[cell], ROAD.lanes, name, rng)
        period = np.arange(STEPS_PER_DAY)
        outage = np.abs(period - rng.integers(STEPS_PER_DAY // 4, STEPS_PER_DAY * 3 // 4)) < rng.integers(15, 45)
        heard = period[~outage & (rng.random(STEPS_PER_DAY) > 0.02)][1:-1]  # every period lies within the day
        polled = np.repeat(heard, 1 + (rng.random(len(heard)) < 0.01))
        late_s = 2.0 * (np.diff(polled, prepend=-1) == 0) + rng.uniform(0, 1.5, len(polled))
        stamps = _stamps(day, (polled + 1.0) * STEP_S + skew_s + late_s).dt.strftime("%Y-%m-%d %H:%M:%S")
        for zone in range(ROAD.lanes):
            columns = {
                "DateTimeStamp": stamps,
                "RTMS_NETWORK_ID": cell,
                "RTMS_NAME": name,
                "Zone": zone + 1,
                "Speed": np.nan_to_num(readings.speed_mph[zone, polled], nan=240).round().astype(int),
                "Volume": readings.volume[zone, polled].astype(int),
                "Occupancy": (100 * readings.occupancy[zone, polled]).round(1),
                "MsgNumber": polled % 256,
            }
            frames.append(pl.DataFrame(columns))
    return pl.concat(frames).sort("DateTimeStamp", "RTMS_NAME", "Zone")


def _probes(traffic: SimulatedTraffic, day: date, rng: np.random.Generator) -> pl.DataFrame:
    position_mi, seconds, speed = sample_probes(traffic.density_vpmpl, traffic.speed_mph, PROBES_PER_DAY, rng)
    stamps = _stamps(day, np.floor(seconds)).dt.strftime("%Y-%m-%dT%H:%M:%S")
    columns = {"timestamp": stamps, "corridor": CORRIDOR, "milepost": FIRST_MILEPOST + position_mi, "speed_mph": speed}
    return pl.DataFrame(columns).sort("timestamp", "milepost")


def _field(traffic: SimulatedTraffic, day: date) -> pl.DataFrame:
    cells = len(traffic.flow_vph)
    midnight_s = int(datetime.combine(day, time(), ZoneInfo(TIMEZONE)).timestamp())
    return pl.DataFrame(
        {
            "corridor": CORRIDOR,
            "milepost": np.repeat(_milepost(np.arange(cells)), STEPS_PER_DAY),
            "ts": np.tile(midnight_s + STEP_S * np.arange(STEPS_PER_DAY), cells),
            **{name: getattr(traffic, name).ravel().round(1) for name in ("speed_mph", "flow_vph", "density_vpmpl")},
        }
    ).with_columns(pl.from_epoch("ts").dt.replace_time_zone("UTC"))
