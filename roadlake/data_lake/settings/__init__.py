"""The settings of a site, as roadlake.toml holds them."""

from pydantic import Field, field_validator

from roadlake.data_lake.settings.estimate import EstimateSettings
from roadlake.data_lake.settings.forecast import ForecastSettings
from roadlake.data_lake.settings.impute import ImputeSettings
from roadlake.data_lake.settings.operations import LakeLocation, Run, Schedule
from roadlake.data_lake.settings.prepare import PrepareSettings
from roadlake.data_lake.settings.reconstruct import ReconstructSettings
from roadlake.data_lake.settings.section import Section
from roadlake.data_lake.settings.source import Source
from roadlake.data_lake.settings.zones import checked_zone
from roadlake.units import SECONDS_PER_DAY


class Settings(Section):
    timezone: str = Field(description="The site's IANA time zone. It sets where days begin, and reads naive stamps.")
    step_s: int = Field(
        30,
        ge=1,
        strict=True,
        description="The regular grid, in seconds. It must divide a day. For a coarser feed, use its interval.",
    )
    source: tuple[Source, ...] = ()
    prepare: PrepareSettings = PrepareSettings()
    reconstruct: ReconstructSettings = ReconstructSettings()
    estimate: EstimateSettings = EstimateSettings()
    impute: ImputeSettings = ImputeSettings()
    forecast: ForecastSettings = ForecastSettings()
    run: Run = Run()
    schedule: Schedule = Schedule()
    lake: LakeLocation = LakeLocation()

    @field_validator("timezone")
    @classmethod
    def _is_a_zone(cls, name: str) -> str:
        return checked_zone(name)

    @field_validator("step_s")
    @classmethod
    def _divides_a_day(cls, step_s: int) -> int:
        if SECONDS_PER_DAY % step_s:
            divisors = (d for d in range(1, SECONDS_PER_DAY + 1) if SECONDS_PER_DAY % d == 0)
            raise ValueError(f"it must divide a day. Did you mean {min(divisors, key=lambda d: abs(d - step_s))}?")
        return step_s
