"""`[estimate]` in roadlake.toml."""

from typing import Annotated, Literal

from pydantic import Field

from roadlake.data_lake.settings.section import MethodOf, Section


class EstimateSettings(Section):
    method: Annotated[str, MethodOf("state")] = Field(
        default="auto",
        description="The method, or `auto` for the one that does best on each corridor's hidden stations and probes.",
    )
    also: Annotated[tuple[str, ...] | None, MethodOf("state", ())] = Field(
        default=None,
        description="Further methods to score and to store in `corridor_state_by_method`, on every corridor. "
        "Unset: `lnctm_pf`, on a large site only for the most congested corridors.",
    )
    cell_mi: float = Field(
        default=0.1, ge=0.001, le=10, description="About how long a cell of `corridor_state` is, in miles."
    )
    reconstruction: Annotated[str, MethodOf("reconstruct", ())] = Field(
        default="convex",
        description="How a filter that runs finer than the site's step turns interval means into readings.",
    )
    enkf_mode: Literal["analysis", "delay"] = Field(
        default="analysis",
        description="`analysis` uses later readings too; `delay` only those up to the end of each step.",
    )
    enkf_published: bool = Field(
        default=False,
        description="Run `enkf` as Coric published it: no correlated noise, localisation or smoother. Slower.",
    )
