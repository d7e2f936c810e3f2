"""`[forecast]` in roadlake.toml."""

from datetime import date
from typing import Annotated

from pydantic import Field

from roadlake.data_lake.settings.section import MethodOf, Section

DEFAULT_ALSO = ("moe",)
Minutes = Annotated[int, Field(ge=1, le=240, strict=True)]


class ForecastSettings(Section):
    method: Annotated[str, MethodOf("forecast", ("auto", "blend"))] = Field(
        default="auto",
        description="The method. `auto` takes, for each variable, the one that did best on held-back days.",
    )
    also: Annotated[tuple[str, ...] | None, MethodOf("forecast", ("blend",))] = Field(
        default=None,
        description="Further methods to store in `forecasts_by_method`, for every station. If not set: `moe`, "
        "which on a large site covers only the most congested corridors.",
    )
    retrain_every_days: int = Field(default=1, ge=1, description="Days between trainings, counted on the calendar.")
    history_days: int = Field(
        default=35,
        ge=0,
        le=366,
        description="How many earlier days `train` learns from, besides its own. Fewer on a large site.",
    )
    interval_s: int = Field(
        default=300,
        ge=60,
        le=3600,
        description="How often forecasts are issued, and how long an interval each is for. It is rounded up to whole "
        "minutes and whole steps that divide a day.",
    )
    horizons_min: tuple[Minutes, ...] = Field(
        default=(1, *range(5, 61, 5)), min_length=1, description="How far ahead. Each is rounded up to whole intervals."
    )
    experts: int = Field(default=2, ge=1, le=16, description="The number of regimes of `moe` and `markov_switching`.")
    holidays: tuple[date, ...] = Field(
        default=(), description="Dates that count as Sundays: in forecasts, in filling gaps and in the report."
    )
