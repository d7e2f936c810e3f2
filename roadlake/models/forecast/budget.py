"""What a night can afford, judged by the site's size and never by the clock."""

from typing import NamedTuple

# Work is counted in rows of one `moe` fit, about a microsecond each.
NIGHT_WORK = 32_000_000  # for one method and variable
FIT_OVERHEAD = 1500
RELATIVE_WORK = {"linear": 0.3, "tree": 0.5, "tvc": 3.0, "markov_switching": 1.5, "moe": 1.0, "fmp_nn": 2.0}
MAX_DAILY_VALUES = {"boosted": 400_000, "gauss_markov": 100_000}  # stations × intervals in a day
TRIAL_VALUES = 300_000  # stations × intervals of the sample on which methods are compared
TRIAL_STATIONS = (8, 64)
TRIAL_EFFORT = 0.25
LARGE_SITE_EFFORT = 0.45


class Size(NamedTuple):
    stations: int
    intervals: int  # that hold data, in the whole window
    slots: int  # intervals in a day
    horizons: int

    def stations_afforded(self, method: str) -> int:
        """For how many stations a method can be trained and run each night."""
        if method in RELATIVE_WORK:
            work = RELATIVE_WORK[method] * self.horizons * (self.intervals + FIT_OVERHEAD)
            return min(self.stations, max(1, int(NIGHT_WORK / work)))
        too_large = self.stations * self.slots > MAX_DAILY_VALUES.get(method, float("inf"))
        return 0 if too_large else self.stations

    def affords(self, method: str) -> bool:
        return self.stations_afforded(method) == self.stations

    @property
    def effort(self) -> float:
        return 1.0 if self.affords("boosted") else LARGE_SITE_EFFORT

    @property
    def trial_stations(self) -> int:
        return min(self.stations, max(TRIAL_STATIONS[0], min(TRIAL_VALUES // self.intervals, TRIAL_STATIONS[1])))
