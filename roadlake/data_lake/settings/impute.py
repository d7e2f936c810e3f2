"""`[impute]` in roadlake.toml."""

from typing import Annotated

from pydantic import Field

from roadlake.data_lake.settings.section import MethodOf, Section


class ImputeSettings(Section):
    method: Annotated[str, MethodOf("kriging")] = Field(
        default="auto",
        description="The method that fills a station's gaps, or `auto` for the one that fills hidden readings best. "
        "Where a named method has no answer, the best of the others steps in.",
    )
    history_days: int = Field(
        default=7,
        ge=0,
        description="How many days back the step learns from. A large site uses the most alike of them.",
    )
