"""`[reconstruct]` in roadlake.toml."""

from typing import Annotated, Literal

from pydantic import Field

from roadlake.data_lake.settings.section import MethodOf, Section


class ReconstructSettings(Section):
    method: Annotated[str, MethodOf("reconstruct")] = Field(
        default="auto", description="The method, or `auto` for the best of those that keep each interval's mean."
    )
    parts: int = Field(
        default=3, ge=1, le=300, strict=True, description="How many values `reconstructed` has for each step."
    )
    bounds: Literal["auto", "solver", "projection"] = Field(
        default="auto",
        description="How `convex` mends a stretch that would be negative. `solver` finds the smoothest signal with "
        "cvxpy. `projection` takes the nearest one that keeps the means, far faster. `auto` uses the solver on a "
        "site of up to about 60 stations at 30 s.",
    )
