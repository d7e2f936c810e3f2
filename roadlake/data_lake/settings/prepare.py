"""`[prepare]`: detector health, single-loop speed and the regular grid."""

from typing import Annotated

from pydantic import Field

from roadlake.data_lake.settings.section import MethodOf, Section


class PrepareSettings(Section):
    speed_method: Annotated[str, MethodOf("speed", ())] = Field(
        default="loop_fusion", description="How speed is estimated at detectors that measure none."
    )
    free_flow_mph: float | None = Field(
        default=None,
        gt=0,
        strict=True,
        description="Free-flow speed, to calibrate single loops. Unset, it comes from measured speeds, else from the "
        "agency's field lengths, else it is the station's speed limit, else 65.",
    )
    max_speed_mph: float = Field(default=100.0, gt=0, strict=True, description="A higher speed is taken for a fault.")
    max_gap_s: float = Field(
        default=60.0,
        ge=0,
        strict=True,
        description="A hole is bridged if no part of it is further than this from a real reading, or if it is a "
        "single lost reading. This holds for published values and training sets. 0 bridges nothing.",
    )
    profile_gap_s: float = Field(
        default=600.0,
        ge=0,
        strict=True,
        description="The same limit for the values that are averaged into a daily profile.",
    )
