"""Which days have similar traffic: the one definition of like days, for profiles, filling and the report.

Weekdays are numbered from Monday as 0, and a holiday has the number of a Sunday.

Saturdays and Sundays differ, but a week has only one of each. So a method that needs many days takes the SIMILAR ones
too, while the report's usual day takes only those that are the SAME.
"""

from calendar import FRIDAY
from enum import IntEnum

import numpy as np

from roadlake.models.arrays import Ints


class Likeness(IntEnum):
    """How well one day stands for another."""

    UNLIKE = 0  # a working day and a day off
    SIMILAR = 1  # a Saturday and a Sunday
    SAME = 2  # two working days, two Saturdays or two Sundays


def likeness(weekday: int | Ints, other: int | Ints) -> Ints:
    """The `Likeness` of days, from their weekday numbers. Arrays are broadcast."""
    day_type = np.maximum(weekday, FRIDAY)  # Monday to Friday are one type
    other_type = np.maximum(other, FRIDAY)
    both_off = (day_type > FRIDAY) & (other_type > FRIDAY)
    return np.select([day_type == other_type, both_off], [Likeness.SAME, Likeness.SIMILAR], Likeness.UNLIKE)
