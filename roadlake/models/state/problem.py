"""What every corridor-state method is given and what it returns.

Positions are miles along the direction of travel, whichever way the mileposts run. Time is a regular grid: column k
is the mean over [k, k + 1) steps. Missing is NaN.
"""

from typing import NamedTuple, Protocol

import numpy as np

from roadlake.models.arrays import DEFAULT_FREE_FLOW_MPH, Bools, Floats, Ints

ASSUMED_LANES = 3.0  # where nothing says how many there are
USUAL_PROBE_SD_MPH = 7.0  # of one vehicle about the traffic around it, until it is learned
PER_STATION = ("position_mi", "lanes", "free_flow_mph", "speed_mph", "flow_vph", "occupancy")  # arrays of a Corridor


class Ramps(NamedTuple):
    """The ramps of a corridor. One that is listed but not measured has a row of NaN."""

    position_mi: Floats  # (ramp,)
    is_on: Bools  # (ramp,) True for an on-ramp, False for an off-ramp
    flow_vph: Floats  # (ramp, time), never negative


class Probes(NamedTuple):
    """Scattered speeds reported by vehicles, all (sample,)."""

    position_mi: Floats
    time_s: Floats  # since the start of column 0
    speed_mph: Floats

    def where(self, keep: Bools) -> "Probes":
        return Probes(self.position_mi[keep], self.time_s[keep], self.speed_mph[keep])


class Corridor(NamedTuple):
    """One direction of one road for one day. A station may be silent all day; a speed-only feed has no finite flow."""

    step_s: float
    position_mi: Floats  # (station,) mainline stations, ascending; two may share a place
    lanes: Floats  # (station,) always positive
    free_flow_mph: Floats  # (station,) always positive
    speed_mph: Floats  # (station, time)
    flow_vph: Floats  # (station, time), all lanes together
    occupancy: Floats  # (station, time), 0 to 1
    ramps: Ramps | None = None
    probes: Probes | None = None  # all within the time of the columns
    single_loop: Bools | None = None  # (station,) where speed is worked out from count and occupancy; None: nowhere
    probe_sd_mph: float = USUAL_PROBE_SD_MPH

    @property
    def has_probes(self) -> bool:
        return self.probes is not None and len(self.probes.speed_mph) > 0

    @property
    def steps(self) -> int:
        return int(self.speed_mph.shape[1])

    @classmethod
    def from_speeds(
        cls, position_mi: Floats, speed_mph: Floats, step_s: float, free_flow_mph: float = DEFAULT_FREE_FLOW_MPH
    ) -> "Corridor":
        """A corridor that measures nothing but speed, (station, time)."""
        position_mi, speed_mph = np.asarray(position_mi, float), np.asarray(speed_mph, float)
        if speed_mph.ndim != 2 or position_mi.shape != speed_mph.shape[:1]:
            raise ValueError(f"speed_mph must have a row per station: got {speed_mph.shape} for {position_mi.shape}")
        if not (np.isfinite(position_mi).all() and (np.diff(position_mi) >= 0).all()):
            raise ValueError("position_mi must be finite and ascend along the direction of travel")
        each, nothing = np.ones(len(position_mi)), np.full(speed_mph.shape, np.nan)
        return cls(step_s, position_mi, ASSUMED_LANES * each, free_flow_mph * each, speed_mph, nothing, nothing)

    @classmethod
    def from_probes(cls, probes: Probes, step_s: float, steps: int) -> "Corridor":
        """A corridor with no station. Probes outside its `steps` are left out."""
        probes = Probes(*(np.asarray(column, float) for column in probes))
        if len({column.shape for column in probes}) > 1 or not np.isfinite(probes).all():
            raise ValueError("every probe needs a finite position, time and speed")
        return cls.from_speeds(np.zeros(0), np.zeros((0, steps)), step_s)._replace(probes=probes).during(0, steps)

    def lanes_at(self, position_mi: Floats) -> Floats:
        """The lanes of the station nearest to each position."""
        return self.lanes[np.rint(np.interp(position_mi, self.position_mi, np.arange(len(self.lanes)))).astype(int)]

    def without(self, hidden: Bools) -> "Corridor":
        """The same road with the stations marked in `hidden`, (station,), taken out."""
        kept = {name: getattr(self, name)[~hidden] for name in PER_STATION}
        return self._replace(**kept, single_loop=None if self.single_loop is None else self.single_loop[~hidden])

    def reporting(self) -> "Corridor":
        """The same road without the stations that have no speed at all."""
        return self.without(np.isfinite(self.speed_mph).sum(axis=1) == 0)

    def during(self, start: int, stop: int) -> "Corridor":
        """The same road from column `start` up to, and not including, column `stop`."""
        ramps, probes = self.ramps, self.probes
        if ramps is not None:
            ramps = ramps._replace(flow_vph=ramps.flow_vph[:, start:stop])
        if probes is not None:
            time_s = probes.time_s - start * self.step_s
            inside = (time_s >= 0) & (time_s < (stop - start) * self.step_s)
            probes = probes._replace(time_s=time_s).where(inside)
        return self._replace(
            speed_mph=self.speed_mph[:, start:stop],
            flow_vph=self.flow_vph[:, start:stop],
            occupancy=self.occupancy[:, start:stop],
            ramps=ramps,
            probes=probes,
        )


class Cells(NamedTuple):
    """Equal cells, end to end. They cover every station, and may reach past the outermost ones that report."""

    centre_mi: Floats  # (cell,) ascending
    length_mi: float

    @classmethod
    def between(cls, start_mi: float, end_mi: float, about_mi: float = 0.1) -> "Cells":
        """A whole number of cells of about `about_mi`, from `start_mi` to `end_mi`."""
        if not end_mi > start_mi:
            raise ValueError(f"the road must end after it starts: got {start_mi} to {end_mi}")
        count = max(1, round((end_mi - start_mi) / about_mi))
        length_mi = (end_mi - start_mi) / count
        return cls(start_mi + (np.arange(count) + 0.5) * length_mi, length_mi)

    @property
    def with_ghosts_mi(self) -> Floats:
        """The centres of the cells and of a ghost cell at each end."""
        return np.r_[self.centre_mi[0] - self.length_mi, self.centre_mi, self.centre_mi[-1] + self.length_mi]

    def holding(self, position_mi: Floats) -> Ints:
        """The cell of each position; the first or last for one beyond the ends."""
        return np.rint((position_mi - self.centre_mi[0]) / self.length_mi).clip(0, len(self.centre_mi) - 1).astype(int)


class Parameter(NamedTuple):
    """A fitted number. The name holds its unit, as in `capacity_vphpl`."""

    name: str
    value: float
    position_mi: float | None = None  # None: it holds for the whole corridor


class State(NamedTuple):
    """The estimate, every array (cell, time) and a mean over the step.

    Speed and its sd are finite everywhere. A method that knows only speed leaves density and flow as None, and
    `diagram.with_density_and_flow` supplies them.
    """

    speed_mph: Floats
    speed_sd_mph: Floats
    density_vpmpl: Floats | None = None
    flow_vph: Floats | None = None  # all lanes together
    parameters: tuple[Parameter, ...] = ()


class StateMethod(Protocol):
    """The one signature. A method's own options are further keyword arguments with defaults.

    The corridor has at least one finite speed, from a station or a probe. The same seed gives the same state.
    """

    def __call__(self, corridor: Corridor, cells: Cells, seed: int = 0) -> State: ...
